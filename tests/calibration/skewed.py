"""Quantiles and ratios of means, of lognormal and of whole-number outcomes.

Each call takes data from a `Design`, of which it uses the settings and the generator alone.
"""

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import poisson

from skics import effects
from tests.calibration.calls import misses
from tests.calibration.competing import members
from tests.helpers import Gamma, Quantile

LOG_RATIO = 0.4


def rows(d):
    """Return clusters of informative size, with an arm and a covariate that has no effect."""
    frame = members(d, censoring=(1, 1))
    return frame.assign(x=d.rng.normal(size=len(frame)))


def outcome(z, arm, mean_count):
    """Turn standard normal values into lognormal ones, or else into counts."""
    if mean_count is None:
        return np.exp(z + LOG_RATIO * arm)
    return 1 + poisson.ppf(ndtr(z), mean_count * np.exp(LOG_RATIO * arm) - 1)


def quantile_terms(d, tau, terms, cov_type="CR2", mean_count=None):
    frame = rows(d)
    frame["y"] = outcome(frame["frailty"], frame["arm"], mean_count)
    control, treated = outcome(ndtri(tau), np.arange(2), mean_count)
    truth = {"intercept": control, "arm": treated - control, "x": 0}
    model = Quantile(formula="y ~ arm + x", quantile=tau, cov_type=cov_type).fit(frame, groups="id")
    limits = np.transpose([model.wald_test(term).confidence_interval() for term in terms])
    slack = 1e-9  # a whole-number truth may lie on the fit but for rounding
    return misses(limits + [[-slack], [slack]], np.array([truth[term] for term in terms]))


def a_widely_spread_group(d, ratio, cov_type):
    """One cluster in five is exposed, which multiplies its outcomes."""
    frame = rows(d)
    frame["exposed"] = 1 * (frame["id"] % 5 == 0)
    frame["y"] = np.exp(0.7 * frame["frailty"]) * ratio ** frame["exposed"]
    model = Quantile(formula="y ~ exposed", cov_type=cov_type).fit(frame, groups="id")
    return misses(np.transpose([model.wald_test("exposed").confidence_interval()]), ratio - 1)


def ratio_of_means(d, cov_type, mean_count=None):
    frame = rows(d)
    frame["y"] = outcome(frame["frailty"], frame["arm"], mean_count)
    model = Gamma(formula="y ~ arm + x", cov_type=cov_type).fit(frame, groups="id")
    return misses(model.summary()[1:], np.array([LOG_RATIO, 0]))


def trial_with_a_wrong_model(d):
    """The treatment changes how a cost depends on a covariate, but leaves its mean alone."""
    frame = rows(d)
    frame["y"] = np.exp(
        (0.8 * frame["arm"] * frame["x"] - 0.32 * frame["arm"]) + frame["frailty"] / 2
    )
    model = Gamma(formula="y ~ arm + x", cov_type="CR2")
    table = effects.treatment_effect(model, frame, treatment="arm", groups="id")
    return misses(table.loc[["cluster_average"]], 0)
