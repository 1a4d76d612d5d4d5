"""Cross-validation written out from its definition."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from skics.model_selection import ClusterKFold

# Most small samples of squared errors are skewed, which is beside the point in most tests.
ignore_long_tails = pytest.mark.filterwarnings("ignore:The loss has a long tail")


def rows_of(values, rows):
    return values.iloc[rows] if hasattr(values, "iloc") else values[rows]


def separate_fits(estimator, X, y, groups, cv=None, **arguments):
    """Yield a fresh fit to each training fold, with the held-out rows' positions and X."""
    for train, test in (cv or ClusterKFold()).split(X, y, groups):
        given = {name: rows_of(values, train) for name, values in arguments.items()}
        if has_fit_parameter(estimator, "groups"):
            given["groups"] = rows_of(groups, train)
        model = clone(estimator).fit(rows_of(X, train), rows_of(y, train), **given)
        yield model, test, rows_of(X, test)


def held_out(estimator, X, y, groups, method="predict", cv=None, **arguments):
    """Return each row's prediction by the model that did not see its cluster."""
    fits = list(separate_fits(estimator, X, y, groups, cv, **arguments))
    values = np.concatenate([getattr(model, method)(new) for model, _, new in fits])
    return values[np.argsort(np.concatenate([test for _, test, _ in fits]))]


def cluster_means(losses, groups):
    return pd.Series(losses).groupby(np.asarray(groups)).mean().to_numpy()


def assert_same_scores(one, other, rtol=1e-7):
    np.testing.assert_allclose(one.estimate, other.estimate, rtol=rtol, equal_nan=False)
    np.testing.assert_allclose(one.cov, other.cov, rtol=10 * rtol, equal_nan=False)
