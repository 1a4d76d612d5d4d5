"""Confounded treatments and stepped wedges, in clusters whose sizes are informative.

Each call takes data from a `Design`, of which most use the settings and the generator alone.
"""

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from skics import effects
from tests.calibration.calls import call, misses
from tests.calibration.selection import MASSES, NODES
from tests.helpers import Linear, Logistic

RIGHT = {"outcome": "y ~ arm * u + x", "propensity": "u + x"}
WRONG = {"outcome": "y ~ arm + x", "propensity": "x"}
N_PERIODS = 5


@call("causal_means")
def no_confounding(d):
    frame = pd.DataFrame({"arm": d.arm, "x": d.x, "y": d.event})
    model = Logistic(formula="y ~ arm + x")
    means = effects.causal_means(model, frame, treatment="arm", propensity="x", **d.ids)
    return misses(means.contrast(), 0)


def confounded(d, by_cluster, strength):
    """A cluster's u lowers its size, and raises its outcomes, its treatment and that one's effect.

    `strength` is the standard deviation of the log odds of treatment.
    """
    m, rng, icc = d.design.n_clusters, d.rng, d.design.icc
    u = rng.normal(size=m)
    ids = np.arange(m).repeat(1 + rng.poisson(4 * np.exp(-0.7 * u)))
    x, own = rng.normal(size=(2, len(ids)))
    if by_cluster:
        arm = (rng.random(m) < expit(strength * u))[ids]
    else:
        arm = rng.random(len(ids)) < expit(strength * (u[ids] + x) / np.sqrt(2))
    error = icc**0.5 * rng.normal(size=m)[ids] + (1 - icc) ** 0.5 * own
    y = (u[ids] + x) / 2 + arm * (1 + u[ids] / 2) + error
    return pd.DataFrame({"id": ids, "u": u[ids], "x": x, "arm": 1 * arm, "y": y})


def true_effect(target, by_cluster, strength):
    """By symmetry the mean of u is zero, but among the treated."""
    chances = MASSES * expit(strength * NODES)
    mean_of_u = chances @ NODES / chances.sum() / (1 if by_cluster else np.sqrt(2))
    return 1 + (target == "treated") * mean_of_u / 2


def effect(d, by_cluster, strength=0.7, target="all", wrong=None, boosted=False, **options):
    """`wrong` names the model that lacks u, or is "no outcome" for weighting alone."""
    formulas = {name: (WRONG if name == wrong else RIGHT)[name] for name in RIGHT}
    outcome = None if wrong == "no outcome" else Linear(formula=formulas["outcome"])
    propensity = formulas["propensity"]
    if boosted:
        outcome = HistGradientBoostingRegressor(max_depth=2, max_iter=50)
        propensity = HistGradientBoostingClassifier(max_depth=2, max_iter=20)
    means = effects.causal_means(
        outcome,
        confounded(d, by_cluster, strength),
        "y",
        treatment="arm",
        propensity=propensity,
        target=target,
        groups="id",
        **options,
    )
    return misses(means.contrast(), true_effect(target, by_cluster, strength))


def stepped_wedge(d):
    """The manual's recipe, with a model that lacks the curved trend and the effect of size."""
    m, rng = d.design.n_clusters, d.rng
    u, start = rng.normal(size=m), 1 + rng.permutation(m) % (N_PERIODS - 1)
    sizes = 1 + rng.poisson(4 * np.exp(-0.7 * u), (N_PERIODS, m)).T.ravel()
    cells = np.arange(m * N_PERIODS).repeat(sizes)
    ids, period = divmod(cells, N_PERIODS)
    arm = 1 * (period >= start[ids])
    error = rng.normal(size=m * N_PERIODS)[cells] / 2 + rng.normal(size=len(ids))
    y = (period - 1) ** 2 / 2 + u[ids] / 2 + arm * (1 + u[ids] / 2) + error
    frame = pd.DataFrame({"id": ids, "period": period, "arm": arm, "y": y, "n": sizes[cells]})
    means = effects.causal_means(
        Linear(formula="y ~ arm + period"),
        frame[frame.groupby("period")["arm"].transform("nunique") == 2],
        treatment="arm",
        propensity="C(period)",
        groups="id",
        cluster_size="n",
    )
    return misses(means.contrast(), 1)
