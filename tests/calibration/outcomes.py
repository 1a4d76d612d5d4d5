"""Times to an event, and categories, whose true models the simulator states."""

import itertools
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import scipy.stats
import statsmodels.api as sm
from sklearn.base import clone
from sklearn.metrics import roc_auc_score

from skics import stats
from skics.datasets import make_informative_clusters
from skics.diagnostics import weighting_test
from skics.metrics import roc_auc
from tests.calibration.methods import covers, keeps
from tests.helpers import Cox, Logistic, Ordinal

MERGED = np.array([0, 1, 1, 2])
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
        return survival_at_one() if self.noise == "survival" else graded_truth(n_clusters)


def survival_at_one():
    """Integrate over the log hazard, which is normal with variance one half."""
    return scipy.stats.norm(scale=0.5**0.5).expect(lambda eta: np.exp(-np.exp(min(eta, 9))))


def graded_truth(n_rows):
    """Return true values from other libraries, on independent rows of the marginal model."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 2))
    y = np.digitize(X.sum(axis=1) / 2 + rng.logistic(size=n_rows), [-1, 0, 1])
    areas = [roc_auc_score(y > 1, scores) for scores in (X.sum(axis=1), X[:, 1])]
    return SimpleNamespace(
        multinomial=sm.MNLogit(MERGED[y], sm.add_constant(X)).fit(disp=0).params.T.ravel(),
        shares=np.bincount(y) / n_rows,
        area=areas[0],
        gain=areas[0] - areas[1],
    )


def model_cells(name, model, data, y, targets, true):
    for cov_type in ("CR0", "CR2", "CR3") if name == "cox" else ("CR0", "CR2"):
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


def categories(data, truth):
    targets = [f"threshold {k}" for k in range(3)] + list(SLOPES)
    if data.target.nunique() == 4:
        yield from model_cells(
            "ordinal", Ordinal(), data, data.target, targets, [*data.thresholds, *data.coef]
        )
        targets = [f"{term}, class {k}" for k in (1, 2) for term in ("intercept", *SLOPES)]
        yield from model_cells(
            "multinomial", Logistic(), data, MERGED[data.target], targets, truth.multinomial
        )
    yield from null_weighting("ordinal", Ordinal(), data)
    data.uninformative.target = MERGED[data.uninformative.target]
    yield from null_weighting("multinomial", Logistic(), data)


def tables(data, truth):
    y, X, ids = data.target, data.data.to_numpy(), {"groups": data.groups}
    if y.nunique() == 4:
        yield "chisquare", "shares", keeps(stats.chisquare(y, truth.shares, **ids))
    yield (
        "roc_auc",
        "area",
        covers(roc_auc(y > 1, X.sum(axis=1), **ids).confidence_interval(), truth.area),
    )
    paired = roc_auc(y > 1, X.sum(axis=1), baseline=X[:, 1], **ids)
    yield "roc_auc, paired", "difference", covers(paired.confidence_interval(), truth.gain)
    x = y + data.rng.normal(size=len(y))
    for target, by in {
        "levels between clusters": data.between,
        "levels within clusters": data.within,
    }.items():
        yield "chi2_contingency", target, keeps(stats.chi2_contingency(y, by=by % 2, **ids))
        yield "levene", target, keeps(stats.levene(x, by=by % 2, **ids))
        for weighting, (test, k) in itertools.product(
            ["cluster", "observation"], [(stats.ttest_ind, 2), (stats.f_oneway, 3)]
        ):
            yield (
                f"{test.__name__}, {weighting}",
                target,
                keeps(test(x, by=by % k, weighting=weighting, **ids)),
            )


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
