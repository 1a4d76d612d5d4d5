"""Times to an event, and categories, whose true models the simulator states."""

from dataclasses import dataclass

import numpy as np
import scipy.stats
from sklearn.base import clone

from skics import stats
from skics.datasets import make_informative_clusters
from skics.diagnostics import weighting_test
from tests.calibration.methods import covers, keeps
from tests.helpers import Cox

SLOPES = ("cluster-level slope", "row-level slope")


@dataclass(frozen=True)
class Simulated:
    n_clusters: int
    mechanism: str
    noise: str  # the kind of outcome

    def simulate(self, rng, informative=True):
        def make(strength):
            return make_informative_clusters(
                self.n_clusters,
                outcome=self.noise,
                mechanism=self.mechanism,
                strength=strength,
                random_state=rng,
            )

        made = make(1)
        made.between = rng.permutation(self.n_clusters)[made.groups]
        made.within = rng.integers(6, size=len(made.groups))
        made.uninformative, made.rng = make(0), rng
        return made

    def truth(self, n_clusters):
        """Return survival at time 1, where the log hazard is normal with variance one half."""
        return scipy.stats.norm(scale=0.5**0.5).expect(lambda eta: np.exp(-np.exp(min(eta, 9))))


def model_cells(name, model, data, y, targets, true):
    for cov_type in ("CR0", "CR2", "CR3"):
        fit = clone(model).set_params(cov_type=cov_type).fit(data.data, y, data.groups)
        for target, limits, value in zip(targets, fit.conf_int().to_numpy(), true, strict=True):
            yield f"{name}, {cov_type}", target, covers(limits, value)


def null_weighting(name, model, data):
    null = data.uninformative
    yield (
        f"weighting_test, {name}",
        "size",
        keeps(weighting_test(model, null.data, null.target, groups=null.groups)),
    )


def survival(data, truth):
    yield from model_cells("cox", Cox(), data, data.target, SLOPES, data.coef)
    yield from null_weighting("cox", Cox(), data)
    outcome, ids = (data.target["time"], data.target["event"]), {"groups": data.groups}
    limits = stats.kaplan_meier(*outcome, **ids).summary(1)[["ci_low", "ci_high"]].iloc[0]
    yield "kaplan_meier", "at time 1", covers(limits, truth)
    for target, by in {
        "levels between clusters": data.between % 2,
        "levels within clusters": data.within % 3,
    }.items():
        yield "logrank", target, keeps(stats.logrank(*outcome, by=by, **ids))


def scenarios(outcome):
    pairs = [
        (15, "latent"),
        (15, "outcome"),
        (50, "size"),
        (100, "latent"),
        (300, "latent"),
        (300, "size"),
    ]
    return [Simulated(n_clusters, mechanism, outcome) for n_clusters, mechanism in pairs]
