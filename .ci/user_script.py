"""A user's script, which mypy checks against the installed package."""

from typing import assert_type

import numpy as np

import skics

X, y, ids = np.zeros((4, 1)), np.zeros(4), np.arange(4)
logistic = skics.ClusterWeightedLogisticRegression().fit(X, y, ids, trials=y)
poisson = skics.ClusterWeightedPoissonRegressor().fit(X, y, ids, exposure=y)
resampler = skics.WithinClusterResampler().fit(X, y, groups=ids)
assert_type(logistic, skics.ClusterWeightedLogisticRegression)
assert_type(poisson.score(X, y, ids, exposure=y), float)
assert_type(resampler, skics.WithinClusterResampler)

# Each of these is a mistake, and mypy reports an ignore that was not needed.
poisson.fit(X, y, ids, trials=y)  # type: ignore[call-arg]
means: str = poisson.predict(X)  # type: ignore[assignment]
risks: str = logistic.predict_proba(X)  # type: ignore[assignment]
averages: str = resampler.predict_proba(X)  # type: ignore[assignment]
