"""The pooled variance against its definition, and the warnings of tests that would mislead."""

import numpy as np
import pytest
import scipy.stats

from skics import WithinClusterResampler, cluster_weights, stats
from skics._inference import pooled_variance
from skics.diagnostics import proportional_odds_test, weighting_test
from skics.effects import adjusted_means
from skics.exceptions import FewClustersWarning
from tests.calibration.designs import Design
from tests.definitions import cluster_sums
from tests.helpers import Cox, Linear, Logistic, Ordinal, close


def drawn(*args, **options):
    return Design(*args, **options)(np.random.default_rng(0))


RARE, ORDINARY = drawn(600, risk=0.03, exposed=0.08), drawn(150)


def test_the_pooled_variance_of_a_table():
    ids, w = RARE.ids["groups"], cluster_weights(RARE.ids["groups"])
    z, r = (v - np.average(v, weights=w) for v in (RARE.arm, RARE.event))
    is_pair = (ids[:, None] == ids) & ~np.eye(len(ids), dtype=bool)
    variance, shared = (
        np.average(r**2, weights=w**2),
        (w * r) @ is_pair @ (w * r) / (w @ is_pair @ w),
    )
    totals = cluster_sums(w * z, ids)
    expected = (w @ (z * r)) ** 2 / (
        (variance - shared) * (w * z) @ (w * z) + shared * totals @ totals
    )
    for variance in ("auto", "pooled"):
        result = stats.chi2_contingency(RARE.event, by=RARE.arm, variance=variance, **RARE.ids)
        close([result.statistic, result.df], [expected, 1])


def test_with_one_row_to_a_cluster_the_pooled_tests_are_pearsons():
    alone = {"groups": np.arange(len(RARE.x)), "variance": "pooled"}
    table = scipy.stats.contingency.crosstab(RARE.grade, RARE.level).count
    close(
        list(stats.chi2_contingency(RARE.grade, by=RARE.level, **alone)),
        scipy.stats.chi2_contingency(table)[:2],
    )
    counts = np.bincount(RARE.grade)
    close(
        list(stats.chisquare(RARE.grade, RARE.chances, **alone)),
        scipy.stats.chisquare(counts, RARE.chances * counts.sum()),
    )


def test_auto_is_the_robust_test_on_ordinary_data():
    d = ORDINARY
    for test in (
        lambda **k: stats.chi2_contingency(d.event, by=d.arm, **k),
        lambda **k: stats.chisquare(d.grade, **k),
        lambda **k: stats.logrank(d.time, d.event, by=d.arm, **k),
        lambda **k: stats.informative_size_test(d.z, 99, 0, **k),
        lambda **k: weighting_test(Linear(), d.X, d.z, **k),
    ):
        assert test(**d.ids).pvalue == test(variance="robust", **d.ids).pvalue
        with pytest.raises(ValueError, match="variance="):
            test(variance="plain", **d.ids)


@pytest.mark.parametrize(("risk", "chosen"), [(0.6, "robust"), (0.12, "pooled")])
def test_few_clusters_pool_only_for_rare_events(risk, chosen):
    # With unequal weights, the rarity of so small a sample turns on which clusters have the events.
    d = drawn(24, (4, 4), risk=risk, exposed=0.2)
    pvalues = {
        variance: stats.logrank(d.time, d.event, by=d.arm, variance=variance, **d.ids).pvalue
        for variance in ("auto", "robust", "pooled")
    }
    assert pvalues["robust"] != pvalues["pooled"]
    assert pvalues["auto"] == pvalues[chosen]


def test_counts_of_trials_pool_as_their_members_do():
    d, model = RARE, Logistic()
    ids, first = d.ids["groups"], np.unique(d.ids["groups"], return_index=True)[1]
    counts = {"groups": ids[first], "trials": np.bincount(ids), "variance": "pooled"}
    of_counts = weighting_test(model, d.level[first, None], np.bincount(ids, d.event), **counts)
    close(
        of_counts.pvalue,
        weighting_test(model, d.level[:, None], d.event, variance="pooled", **d.ids).pvalue,
    )


def test_a_wide_test_warns_though_each_of_its_terms_is_safe():
    d = drawn(200, n_levels=10)
    model = Linear().fit(np.eye(10)[d.level, 1:], d.z, **d.ids)
    model.summary()
    with pytest.warns(FewClustersWarning, match=r"'x0'.*about 1\d% .*CR2"):
        model.wald_test(np.eye(10)[1:])


def test_small_strata_warn_under_every_covariance():
    d = drawn(80, (4, 12))
    (pairs, arm), y = divmod(d.ids["groups"], 2), np.column_stack([d.time, d.event])
    model = Cox(cov_type="CR2").fit(np.column_stack([arm, d.x]), y, strata=pairs, **d.ids)
    with pytest.warns(FewClustersWarning, match="of 'x0' are too small.*strata as groups"):
        model.summary()
    model.fit(np.column_stack([arm, d.x]), y, pairs, strata=pairs).summary()


def test_the_resamplers_bias():
    d = drawn(40, (40, 40))
    y = 2 * d.x + d.rng.logistic(size=len(d.x)) > 0
    with pytest.warns(FewClustersWarning, match="averages of 'x0'.*cluster-weighted model"):
        WithinClusterResampler(Logistic(), random_state=0).fit(d.x[:, None], y, **d.ids).summary()


@pytest.mark.parametrize(
    "ask",
    [
        lambda d: Linear(cov_type="CR2").fit(d.X, d.event, **d.ids).wald_test("x0"),
        lambda d: Logistic(cov_type="CR2").fit(d.X, d.event, **d.ids).wald_test("x0"),
        lambda d: adjusted_means(Logistic(), d.X, d.event, by=0, **d.ids).contrast(),
        lambda d: stats.ttest_ind(d.event, by=d.arm, **d.ids),
        lambda d: stats.ranksums(d.event, by=d.arm, **d.ids),
        lambda d: proportional_odds_test(Ordinal(), d.X, d.grade, **d.ids),
    ],
)
def test_rare_events_in_a_small_arm(ask):
    ask(ORDINARY)
    with pytest.warns(FewClustersWarning, match="Too few events inform"):
        ask(RARE)


@pytest.mark.parametrize("width", [1, 2, 5, 100])
def test_the_cubes_are_those_of_the_whole_array_and_their_bounds_hold(width):
    rng = np.random.default_rng(0)
    rows, weights = rng.lognormal(size=(60, width)) - 1, rng.random(60)
    whole = np.einsum("n,na,nb,nc->abc", weights, rows, rows, rows, optimize=True)
    exact = np.linalg.norm(whole) / np.sqrt(width)
    close(pooled_variance._cubes(rows, weights), exact, rtol=1e-5)
    for share in np.linspace(0.01, 0.99, 20):
        bound = pooled_variance._cubes(rows, weights, share * pooled_variance.SKEWED / exact)
        assert bound >= exact * (1 - 1e-5)
