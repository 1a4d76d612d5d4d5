"""The numbers that a message's remedy must lead to, computed without skics."""

from contextlib import contextmanager

import numpy as np
import pytest
from scipy import optimize
from sklearn.linear_model import LogisticRegression, PoissonRegressor

from tests.definitions import cluster_sums, least_squares, size_weights, with_ones
from tests.helpers import close


@contextmanager
def advised(remedy, kind=ValueError):
    """Expect an error or a warning that holds these very words."""
    if issubclass(kind, Warning):
        with pytest.warns(kind) as caught:
            yield
        text = "\n".join(str(notice.message) for notice in caught)
    else:
        with pytest.raises(kind) as raised:
            yield
        text = str(raised.value)
    assert remedy in text, text


def weights_of(groups):
    return size_weights(np.asarray(groups))


def mean(x, groups):
    return np.average(x, weights=weights_of(groups))


def linear(X, y, groups, weights=None):
    """Return the intercept and slopes of least squares, and their CR0 covariance."""
    Z, y = with_ones(np.asarray(X, dtype=float)), np.asarray(y, dtype=float)
    weights = weights_of(groups) if weights is None else np.asarray(weights)
    params = least_squares(Z, y, weights)
    scores = cluster_sums(Z * (weights * (y - Z @ params))[:, None], np.asarray(groups))
    influences = np.linalg.solve(Z.T @ (Z * weights[:, None]), scores.T)
    return params, influences @ influences.T


def check_linear(model, X, y, groups, weights=None):
    params, covariance = linear(X, y, groups, weights)
    close(model.params_, params, rtol=1e-6)
    close(model.params_cov_, covariance, rtol=1e-6)


def _params(model, X, y, weights):
    model.set_params(solver="newton-cholesky", tol=1e-12)
    model.fit(np.asarray(X, dtype=float), y, sample_weight=np.asarray(weights))
    return np.append(model.intercept_, model.coef_)


def logistic(X, y, weights):
    return _params(LogisticRegression(C=1e12), X, y, weights)


def poisson(X, y, weights, exposure=1):
    return _params(PoissonRegressor(alpha=0), X, y / exposure, weights * exposure)


def cox(X, time, event, weights, entry=0, strata=0):
    """Solve the weighted score equation, for times without ties."""
    X, time, event, weights = (np.asarray(v, dtype=float) for v in (X, time, event, weights))
    entry, strata = (np.broadcast_to(v, len(time)) for v in (entry, strata))
    at_risk = (entry < time[:, None]) & (time[:, None] <= time) & (strata[:, None] == strata)

    def score(slopes):
        risks = at_risk * weights * np.exp(X @ slopes)
        return (weights * event) @ (X - risks @ X / risks.sum(axis=1, keepdims=True))

    return optimize.fsolve(score, np.zeros(X.shape[1]), xtol=1e-11)


def hazards(time, event, weights, until, entry=0):
    """Return the times of events up to `until`, and the weighted hazard at each."""
    time, event, weights, entry = map(np.asarray, (time, event, weights, entry))
    steps = np.unique(time[(event > 0) & (time <= until)])[:, None]
    at_risk = ((entry < steps) & (steps <= time)) @ weights
    return steps.ravel(), ((time == steps) & (event > 0)) @ weights / at_risk


def survival(time, event, weights, until, entry=0):
    return np.prod(1 - hazards(time, event, weights, until, entry)[1])
