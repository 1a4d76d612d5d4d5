"""Each concern has its own warning, which names the cause, and sound data get none."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from scipy import sparse

import skics
from skics import effects, metrics, stats
from skics._core.clusters import Clusters
from skics.exceptions import (
    EstimandWarning,
    FewClustersWarning,
    ResamplingBiasWarning,
    SkewnessWarning,
)
from tests.calibration.hard import printed_recipe
from tests.helpers import Linear, Poisson, Resampler, close

RNG = np.random.default_rng(0)
IDS = np.arange(80).repeat(RNG.integers(1, 9, 80))
NORMAL = RNG.normal(size=80)[IDS] + RNG.normal(size=len(IDS))
COSTS, ARM = np.exp(1.2 * NORMAL), (IDS % 2 * 1.0)[:, None]
FEW, FRAME = (IDS < 20)[:, None], pd.DataFrame({"arm": IDS % 2})
PBC = skics.datasets.load_pbc_visits().frame
PBC = PBC.assign(entry=PBC["day"] == 0, visit=PBC.groupby("id").cumcount().clip(upper=3))


def test_released_filters_catch_the_new_warnings():
    assert issubclass(SkewnessWarning, FewClustersWarning)
    assert issubclass(ResamplingBiasWarning, FewClustersWarning)


@pytest.mark.parametrize(
    "ask",
    [
        lambda y: stats.ttest_1samp(y, 0, groups=IDS),
        lambda y: stats.ttest_ind(y, by=IDS < 15, groups=IDS),
        lambda y: Linear(cov_type="CR2").fit(FEW, y, IDS).summary(),
        lambda y: Linear(cov_type="CR2").fit(ARM, y, IDS).wald_test("intercept"),
        lambda y: Linear(formula="~ 1", cov_type="CR2").fit(FRAME, y, IDS).summary(),
        lambda y: Poisson(cov_type="CR2").fit(FEW, y + 6, IDS).summary(),
        lambda y: Resampler(random_state=0).fit(FEW, y, IDS).summary(),
        lambda y: effects.adjusted_means(Linear(), ARM, y, by=0, groups=IDS).summary(),
    ],
)
def test_a_long_tail_warns_and_its_logarithm_does_not(ask):
    with pytest.warns(SkewnessWarning, match="long tail"):
        ask(COSTS)
    ask(NORMAL)


def test_a_balanced_contrast_is_not_skewed_though_its_arms_are():
    means = effects.adjusted_means(Linear(), ARM, COSTS, by=0, groups=IDS)
    assert np.isfinite(means.contrast()["pvalue"]).all()
    with pytest.warns(SkewnessWarning):
        pickle.loads(pickle.dumps(means)).summary()


def test_the_figure_is_the_skewness_of_the_cluster_means_over_the_root_of_their_number():
    figure = scipy.stats.skew(pd.Series(COSTS).groupby(IDS).mean()) / np.sqrt(80)
    with pytest.warns(SkewnessWarning, match=f"about {figure:.2f}"):
        stats.ttest_1samp(COSTS, 0, groups=IDS)


@pytest.mark.parametrize("terms", ["0 + entry", "entry", "I(day > 0)", "C(visit) + age"])
def test_occasions_warn_unless_the_weights_allow_for_them(terms):
    model = Linear(formula=f"albumin ~ {terms}", cov_type="CR2")
    with pytest.warns(EstimandWarning, match="occasion.*cluster_size"):
        model.fit(PBC, groups="id").summary()
    model.fit(PBC, groups="id", cluster_size=16).summary()
    model.set_params(weighting="observation").fit(PBC, groups="id").summary()


def test_occasions_are_found_through_any_call():
    X, y, ids = PBC[["entry"]].to_numpy(float), PBC["albumin"].to_numpy(), PBC["id"].to_numpy()
    for ask in (
        Linear().fit(sparse.csr_array(X), y, ids).summary,
        Resampler(random_state=0).fit(X, y, ids).summary,
        effects.adjusted_means(Linear(), X, y, by=0, groups=ids).contrast,
        lambda: stats.ttest_ind(y, by=X[:, 0], groups=ids),
    ):
        with pytest.warns(EstimandWarning):
            ask()


def test_a_rare_level_or_equal_sizes_are_no_occasion():
    is_first = np.diff(IDS, prepend=-1) > 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FewClustersWarning)
        rare = Linear().fit((is_first & (IDS < 8))[:, None], NORMAL, IDS).summary()
    paired = Linear().fit((np.arange(200) % 2)[:, None], NORMAL[:200], np.arange(200) // 2)
    assert rare.notna().all(axis=None)
    assert paired.summary().notna().all(axis=None)


@pytest.mark.parametrize("n_wrong", [0, 3, 40])
def test_accuracies_have_korn_and_graubards_limits(n_wrong):
    is_ill = np.arange(len(IDS)) % 2 == 0
    is_positive = is_ill ^ (np.arange(len(IDS)) < n_wrong)
    row = metrics.diagnostic_accuracy(is_ill, is_positive, groups=IDS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FewClustersWarning)
        p, error, df, *limits = row.summary().iloc[0][
            ["estimate", "std_error", "df", "ci_low", "ci_high"]
        ]
    weights = skics.cluster_weights(IDS)[is_ill]
    size = min(
        p * (1 - p) / error**2 if error else np.inf, weights.sum() ** 2 / (weights @ weights)
    )
    size *= (scipy.stats.norm.ppf(0.975) / scipy.stats.t.ppf(0.975, df)) ** 2
    low = scipy.stats.beta.ppf(0.025, size * p, size * (1 - p) + 1)
    close(limits, [low, scipy.stats.beta.ppf(0.975, size * p + 1, size * (1 - p)) if error else 1])


def test_the_manuals_recipe_imputes_each_kind_of_column():
    frame = PBC[["albumin", "ascites", "sex", "stage"]].astype({"stage": str})
    frame.loc[::5, ["albumin", "stage"]] = np.nan
    filled = printed_recipe()(frame, PBC["id"], np.random.default_rng(0), n_cycles=1)
    assert filled.notna().all(axis=None)
    assert set(filled["ascites"]) == {0, 1}
    assert set(filled["stage"]) == set(frame["stage"].dropna())


@pytest.mark.parametrize("max_rows", [1, 3, 7, 1000])
def test_sums_in_blocks_carry_clusters_over_their_edges(max_rows):
    clusters = Clusters(np.random.default_rng(0).permutation(IDS))
    blocks = clusters.sums_in_blocks(lambda rows: NORMAL[None, rows], max_rows)
    close(np.concatenate([sums[0] for _, sums in blocks]), clusters.sum(NORMAL))
