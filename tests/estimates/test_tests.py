"""A test gets its interval, degrees of freedom, warnings and pooling from the engine."""

import pickle

import numpy as np
import pytest
import scipy.stats

from skics import metrics, pool, stats
from skics._core.description import Description
from skics._estimates.quantities import Estimate
from skics._estimates.scores import Scores, score_test
from skics._estimates.wald import wald_test
from skics._inference.engine import inference_by_jackknife
from skics._inference.scales import LOG
from skics.exceptions import DegenerateDataWarning, FewClustersWarning
from tests.helpers import classes_named, close, peak_memory

RNG = np.random.default_rng(0)
IDS = np.arange(43).repeat(4)
X, IS_RARE = RNG.normal(size=len(IDS)), IDS < 3


def new_wald_test(x):
    """A test that the mean is 1, on the log scale, as an author would write it."""
    deleted = (x.sum() - x) / (len(x) - 1)
    estimate = Estimate(x.mean(), inference_by_jackknife(deleted[:, None]), LOG, null=1.0)
    return wald_test(estimate, Description(method="new", n_clusters=len(x)))


def test_a_new_wald_test_needs_only_its_estimate():
    x = RNG.uniform(1, 2, 30)
    result, relative_error = new_wald_test(x), scipy.stats.sem(x) / x.mean()
    close([result.statistic, result.df], [np.log(x.mean()) / relative_error, 29])
    margin = scipy.stats.t.isf(0.025, 29) * relative_error
    close(result.confidence_interval(), x.mean() * np.exp([-margin, margin]))
    close(pool([result, new_wald_test(2 * x)]).estimate, np.sqrt(2) * x.mean())
    assert classes_named(result) == {"skics.stats.TestResult"}
    close(pickle.loads(pickle.dumps(result)).confidence_interval(), result.confidence_interval())
    with pytest.warns(FewClustersWarning, match="as few as 2.0 degrees"):
        new_wald_test(x[:3])


def test_a_new_score_test_needs_only_its_scores():
    scores, description = RNG.normal(size=(30, 2)) / 30, Description(method="new", n_clusters=30)
    form = scores.sum(axis=0) @ np.linalg.solve(scores.T @ scores, scores.sum(axis=0))
    results = [score_test(Scores(scores), description) for _ in range(2)]
    for result in (results[0], pool(results)):
        close(result.pvalue, scipy.stats.chi2.sf(form, 2))
    with pytest.warns(DegenerateDataWarning, match="variance is zero"):
        assert np.isnan(score_test(Scores(0 * scores), description).pvalue)


@pytest.mark.parametrize(
    "call",
    [
        lambda by: stats.ttest_ind(X, by=by, groups=IDS),
        lambda by: stats.f_oneway(X, by=by, groups=IDS),
        lambda by: metrics.roc_auc(by, X, groups=IDS),
        lambda by: curves(by).contrast(),
        lambda by: curves(by).equality_test(),
    ],
)
def test_three_clusters_against_forty_get_one_verdict(call):
    with pytest.warns(FewClustersWarning, match=r"as few as 2\.\d degrees of freedom"):
        call(IS_RARE)
    call(IDS < 20)


def curves(by):
    return stats.kaplan_meier(X + 5, X < 9, by=by, groups=IDS, cov_type="CR2").at(5)


@pytest.mark.filterwarnings("ignore:The p-value may be too small")
def test_the_intervals_of_shares_are_probabilities_whatever_the_null():
    x, ids = np.arange(200) < 3, np.arange(200)
    found = [
        stats.chisquare(x, p, groups=ids, variance=variance).confidence_interval()
        for p in (None, [0.99, 0.01])
        for variance in ("auto", "robust", "pooled")
    ]
    close(found, [found[0]] * len(found))
    # With independent rows they are Clopper and Pearson's, but for t in place of z.
    exact = scipy.stats.binomtest(3, 200).proportion_ci()
    close([found[0].low[1], found[0].high[1]], exact, rtol=0.02)
    close(found[0].low, 1 - found[0].high[::-1])


def test_a_share_that_no_cluster_moves_has_an_interval():
    x = np.column_stack([np.zeros(40), 1 + np.arange(40) % 2]).ravel()
    result = stats.chisquare(x, groups=np.arange(40).repeat(2), variance="pooled")
    close(np.array(result.confidence_interval())[:, 0], 0.5, rtol=1e-3)


def test_ties_that_part_a_sign_test_from_its_interval_are_named():
    x, ids = np.repeat([-1, 0, 1], [15, 50, 35]), np.arange(100)
    result = stats.sign_test(x, groups=ids)
    close(result.statistic, 20 / np.sqrt(50))
    for one in (result, pickle.loads(pickle.dumps(result))):
        with pytest.warns(UserWarning, match="rejects center=0.*Ties part the two"):
            assert one.confidence_interval() == (0, 0)
    result.confidence_interval(0.999)  # at which they agree
    stats.sign_test(x, 0.5, groups=ids).confidence_interval()


def test_many_entries_need_no_covariance():
    table, ids = RNG.normal(size=(40, 5000)), np.arange(40) // 2

    def pooled():
        options = {"groups": ids, "n_resamples": 4, "n_bootstrap": 3}
        tests = [
            stats.resample_test((table,), lambda x: x.mean(0), rng=k, **options) for k in (0, 1)
        ]
        assert pool(tests).confidence_interval().low.shape == (5000,)

    assert peak_memory(pooled) < 5000**2
