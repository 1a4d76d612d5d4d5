"""How often each public function is wrong without a warning, and how often it warns."""

import itertools
import warnings
import zlib
from functools import partial

import numpy as np
import pandas as pd

from skics import stats
from tests.calibration import alarms, calls, causal, competing, hard, selection, skewed
from tests.calibration.calls import CALLS
from tests.calibration.designs import COMMON, Design

N_RUNS, N_RUNS_IF_DOUBTFUL, DOUBTFUL = 400, 2000, 7.5
# Designs that are known to be hard for one call, by its name and their description.
KNOWN = {}


def known(name, description, design, function=None):
    KNOWN[name, description] = design, function or CALLS[name]


for kind, m, size in [
    ("logistic", 40, 40),
    ("logistic", 100, 20),
    ("logistic", 300, 5),
    ("ordinal", 40, 20),
    ("Cox", 40, 20),
]:
    function = partial(
        calls.resampled_slope, kind=kind, n_resamples=200 if kind == "logistic" else 60
    )
    known(
        f"WithinClusterResampler, {kind}",
        f"{m} clusters of {size}",
        Design(m, (size, size)),
        function,
    )
for m, risk in [(500, 0.02), (200, 0.05), (1000, 0.01)]:
    for name in ("weighting_test, logistic", "informative_size_test"):
        known(name, f"{m} clusters of 1 to 10, risk {risk:.0%}", Design(m, (1, 10), risk))
known("informative_size_test", "200 clusters of 1 to 10, risk 2%", Design(200, (1, 10), 0.02))
for m, exposed, risk in [(1000, 100, 0.01), (300, 20, 0.05), (100, 10, 0.05), (50, 5, 0.3)]:
    for name in ("chi2_contingency", "logrank"):
        known(
            name,
            f"{exposed} of {m} clusters exposed, risk {risk:.0%}",
            Design(m, risk=risk, exposed=exposed / m),
        )
for m, risk in [(40, 0.03), (20, 0.08), (100, 0.01)]:
    known("chisquare", f"{m} clusters, a category of {risk:.0%}", Design(m, risk=risk))
for k, m in [(6, 48), (10, 100), (4, 80), (6, 150), (10, 300), (20, 600)]:
    for name in ("term_tests, CR0", "term_tests, CR2"):
        known(name, f"{k} levels in {m} clusters", Design(m, n_levels=k))
for k, m in [(10, 50), (6, 24), (20, 100)]:
    for name in ("f_oneway", "levene", "kruskal"):
        known(name, f"{k} levels in {m} clusters", Design(m, n_levels=k))
for m in (30, 100):
    for cov_type in ("CR0", "CR2"):
        known(
            f"wald_test, linear, {cov_type}",
            f"a dummy for each of {m} pairs",
            Design(2 * m),
            partial(calls.matched, cov_type=cov_type),
        )
for k in (2, 4, 10):
    known(
        "summary, Cox, CR2",
        f"80 clusters, {k} to a stratum",
        Design(80, (4, 12)),
        partial(calls.stratified, per_stratum=k),
    )
known(
    "summary, Cox, CR2",
    "80 clusters, 2 to a stratum, strata as groups",
    Design(80, (4, 12)),
    partial(calls.stratified, per_stratum=2, by_strata=True),
)
for m, risk in [(100, 0.04), (50, 0.08)]:
    known("adjusted_means, risk", f"{m} clusters, risk {risk:.0%}", Design(m, risk=risk))
for k in (4, 8):
    known(
        "roc_auc",
        f"positives in {k} of 100 clusters",
        Design(100),
        partial(calls.area_with_few, n_positive=k),
    )
for truth in (0.7, 0.95):
    known(
        "diagnostic_accuracy",
        f"positives in 5 of 100 clusters, sensitivity {truth:.0%}",
        Design(100),
        partial(calls.sensitivity_with_few, n_positive=5, truth=truth),
    )
for m, left in [(40, 0.05), (100, 0.02)]:
    for name in ("kaplan_meier", "kaplan_meier, CR2"):
        known(name, f"{m} clusters, survival {left:.0%}", Design(m, risk=1 - left ** (1 / 0.9)))
known("icc", "20 clusters", Design(20))
known("icc", "20 clusters, 0/1 outcome", Design(20), calls.binary_icc)
for name in CALLS:
    if (
        name.startswith(("adjusted_means", "interaction_test", "proportional", "pool"))
        and "CR0" not in name
    ):
        known(name, "50 clusters", Design(50))
    if name in (
        "kaplan_meier",
        "nelson_aalen",
        "cumulative_incidence",
        "restricted_mean",
        "diagnostic_accuracy",
        "calibration",
    ):
        known(name, "100 clusters", Design(100))
for m in (30, 400):
    t_errors = partial(selection.squared_error, t_df=3)
    known("compare_models, squared error", f"{m} clusters, t(3) errors", Design(m), t_errors)
for m in (30, 150):
    name = "compare_models, area of a real predictor"
    known(name, f"{m} clusters", Design(m), selection.area_of_a_real_predictor)
known("compare_models, concordance", "100 clusters", Design(100), selection.concordance)
known("compare_models, nested models", "100 clusters", Design(100), selection.nested)
known(
    "compare_models, a needless term is found better",
    "100 clusters",
    Design(100),
    selection.needless_term_wins,
)

# These always get the larger number of runs.
HARD = {}


def hard_case(name, description, design, function, /, **options):
    HARD[name, description] = design, partial(function, **options)


for m, sigma in [(30, 1.5), (60, 1.5), (300, 1.5), (1000, 1.5), (100, 1), (60, 0.5), (150, 0.5)]:
    costs, design = f"{m} clusters, lognormal sigma {sigma}", Design(m, icc=0.3)
    hard_case("ttest_1samp, costs", costs, design, hard.mean_cost, sigma=sigma)
    hard_case("adjusted_means, costs", costs, design, hard.arm_cost, sigma=sigma)
    costs, design = costs + ", 1:3", Design(m, icc=0.3, exposed=0.25)
    hard_case("wald_test, Poisson, costs", costs, design, hard.cost_ratio, sigma=sigma)
    hard_case("ttest_ind, costs", costs, design, hard.cost_difference, sigma=sigma)
for m in (30, 60, 150):
    description = f"{m} clusters of 1 to 40, sensitivity 97%"
    hard_case("diagnostic_accuracy", description, Design(m, (1, 40), icc=0.7), hard.high_accuracy)
for m in (40, 100):
    for cov_type in ("CR2", "CR3"):
        name, description = f"treatment_effect, {cov_type}", f"{m} clusters of 2 to 2,000"
        hard_case(name, description, Design(m), hard.participant_average, cov_type=cov_type)
for m in (50, 100):
    hard_case("icc", f"{m} clusters, risk 10%", Design(m, risk=0.1, icc=0.3), hard.icc_of_events)
    hard_case("icc", f"{m} clusters, lognormal sigma 1", Design(m, icc=0.3), hard.icc_of_costs)
for name, options in {
    "default weights": {},
    "observation weights": {"weighting": "observation"},
    "inverse-probability weights": {"is_weighted": True},
    "inverse-probability weights and planned sizes": {"is_weighted": True, "is_planned": True},
}.items():
    for which, visit in [("first", 0), ("last", hard.N_VISITS - 1)]:
        description = f"300 patients with drop-out, {which} visit"
        hard_case(
            f"wald_test, {name}", description, Design(300), hard.visit_means, visit=visit, **options
        )
for name, remedy in [
    ("wald_test, exposure alone", None),
    ("wald_test, exposure and its cluster mean", "mean"),
    ("ttest_ind, level weights", "level"),
]:
    description = "100 clusters, an exposure confounded by cluster"
    hard_case(name, description, Design(100), hard.confounded_exposure, remedy=remedy)
for kind in ("continuous", "binary"):
    description, design = f"300 clusters, 40% of a {kind} covariate missing", Design(300, icc=0.3)
    hard_case("pool, recipe", description, design, hard.imputed_slope, is_binary=kind == "binary")
for m in (60, 150):
    description = f"{m} clusters, a lognormal covariate, risk 20%"
    hard_case("summary, logistic, CR2", description, Design(m, risk=0.2), hard.lognormal_covariate)
    hard_case("summary, linear, CR2", f"{m} clusters, counts", Design(m), hard.linear_counts)
hard_case("summary, linear, CR0", "60 clusters", Design(60), hard.ordinary_fit)
for m in (12, 20):
    description = f"{m} clusters, lognormal sigma 1"
    hard_case("ttest_1samp, costs", description, Design(m, icc=0.3), hard.mean_cost, sigma=1)

for description, m, options in [
    ("100 clusters of informative size", 100, {}),
    ("20 clusters of informative size", 20, {}),
    ("100 clusters of informative size, censoring by arm", 100, {"censoring": (0.05, 0.8)}),
]:
    by_arm = options | ({"censoring_by": "arm"} if options else {})
    for cov_type in ("CR0", "CR2"):
        own = {"cov_type": cov_type}
        name = f"summary, Fine-Gray, {cov_type}"
        hard_case(name, description, Design(m), competing.slope, **own, **by_arm)
        hard_case(
            f"mean_count, {cov_type}", description, Design(m), competing.count, **own, **options
        )
    name = "adjusted_means, incidence"
    hard_case(name, description, Design(m), competing.adjusted_incidence, **by_arm)
    hard_case("gray_test", description, Design(m), competing.gray, **options)
    hard_case(
        "summary, Cox, recurrent", description, Design(m), competing.recurrence_rate, **options
    )
for size in (2, 4, 10, 20):
    description, design = f"600 members in strata of {size}", Design(600 // size, (size, size))
    for test in (stats.logrank, stats.gray_test):
        name = f"{test.__name__}, small strata"
        hard_case(name, description, design, competing.within_clusters, test=test)
hard_case(
    "summary, Fine-Gray, without censoring_by",
    "100 clusters of informative size, censoring by arm",
    Design(100),
    competing.slope,
    cov_type="CR2",
    censoring=(0.05, 0.8),
)

for m in (30, 100):
    design = Design(m)
    for kind, mean_count in {"lognormal": None, "counts near 4": 4, "counts near 40": 40}.items():
        description, own = f"{m} clusters of informative size, {kind}", {"mean_count": mean_count}
        for tau in (0.5, 0.9):
            for terms in (
                (["arm"], ["x"], ["intercept"]) if tau > 0.5 else (["intercept", "arm", "x"],)
            ):
                name = f"wald_test, {tau} quantile, {' and '.join(terms)}"
                hard_case(
                    name, description, design, skewed.quantile_terms, tau=tau, terms=terms, **own
                )
        if mean_count != 40:
            name = "summary, Gamma, CR2"
            hard_case(name, description, design, skewed.ratio_of_means, cov_type="CR2", **own)
for ratio, cov_type in itertools.product((3, 10, 30), ("CR0", "CR2")):
    hard_case(
        f"wald_test, median, {cov_type}",
        f"200 clusters, a fifth of them {ratio} times as spread",
        Design(200),
        skewed.a_widely_spread_group,
        ratio=ratio,
        cov_type=cov_type,
    )
hard_case(
    "treatment_effect, Gamma",
    "300 clusters, a wrong model",
    Design(300),
    skewed.trial_with_a_wrong_model,
)
known(
    "WithinClusterResampler, median",
    "100 clusters",
    Design(100),
    lambda d: calls.rejects(calls.slopes(calls.resampled(d, "median", 30).summary())),
)

CAUSAL = {
    "a wrong outcome model": {"wrong": "outcome"},
    "a wrong propensity": {"wrong": "propensity"},
    "weighting alone": {"wrong": "no outcome"},
    "the treated": {"wrong": "outcome", "target": "treated"},
    "poor overlap": {"wrong": "outcome", "strength": 2},
    "poor overlap, as the target": {"wrong": "outcome", "strength": 2, "target": "overlap"},
    "boosting": {"boosted": True},
    "boosting, the overlap": {"boosted": True, "target": "overlap"},
}
for m in (30, 100):
    description = f"{m} clusters of informative size"
    known("causal_means, a stepped wedge", description, Design(m), causal.stepped_wedge)
    for (variant, options), unit in itertools.product(CAUSAL.items(), ("cluster", "row")):
        function = partial(causal.effect, by_cluster=unit == "cluster", **options)
        known(f"causal_means, {variant}", f"{description}, treated by {unit}", Design(m), function)

# Errors that a warning, or a better variance, must catch.
for kind in ("logistic", "Cox"):
    name, description = f"wald_test, {kind}, CR2", "24 events and five measurements"
    hard_case(name, description, Design(100, risk=0.053), alarms.many_covariates, kind=kind)
for name in ("pearsonr", "spearmanr", "kendalltau"):
    description, design = "two independent events of 10%", Design(100, risk=0.1)
    hard_case(name, description, design, alarms.correlation_of_events, name=name)
hard_case("pearsonr", "two independent lognormals", Design(100), alarms.correlation_of_costs)
description, design = "two events of 10%, with a correlation of 0.13", Design(100, risk=0.1)
hard_case("pearsonr", description, design, alarms.correlation_of_linked_events)
description = "100 clusters, overdispersed, a steep rate"
hard_case("summary, Poisson, CR0", description, Design(100), alarms.steep_rate, cov_type="CR0")
for name in ("logrank", "chi2_contingency", "wald_test, logistic, CR2"):
    description, design = (
        "large clusters, whose correlation differs by arm",
        Design(100, (10, 50), 0.1, 0.2),
    )
    hard_case(name, description, design, alarms.unequal_correlations, name=name)
description = "200 clusters of lognormal, informative size"
hard_case(
    "summary, a mean with observation weights", description, Design(200), alarms.mean_over_members
)
hard_case("bootstrap, 90th percentile", "30 clusters", Design(30), alarms.high_percentile)
description = "60 clusters, costs with sigma 1.5"
hard_case("summary, the intercept", description, Design(60, icc=0.3), alarms.intercept_of_costs)
description = "100 clusters, a useless predictor"
hard_case("roc_auc, out of fold", description, Design(100), alarms.area_of_folds)
for name in ("summary", "ttest_ind", "ttest_rel"):
    description = "60 clusters, the cost of one member against those of nine"
    hard_case(
        name,
        description,
        Design(60, (10, 10)),
        alarms.costs_within_clusters,
        name=name,
        n_exposed=1,
    )


def sound_case(name, description, design, function, /, **options):
    hard_case(name, f"sound: {description}", design, function, **options)


# Designs in which any warning is a false alarm.
for m in (12, 20):
    sound_case("ttest_1samp", f"{m} normal clusters", Design(m), alarms.normal_mean)
    sound_case("summary, linear, CR2", f"{m} normal clusters", Design(m), alarms.normal_fit)
sound_case("summary, Poisson, CR2", "60 clusters", Design(60), alarms.poisson_fit)
sound_case("summary, Poisson, CR0", "300 clusters, a steep rate", Design(300), alarms.pure_poisson)
for cov_type, risk in [("CR0", 0.4), ("CR0", 0.1), ("CR2", 0.1), ("CR2", 0.05)]:
    name, description = f"contrast, restricted means, {cov_type}", f"60 clusters, risk {risk:.0%}"
    sound_case(
        name, description, Design(60, risk=risk), alarms.difference_of_areas, cov_type=cov_type
    )
for terms in ("0 + arm + x", "arm * x"):
    description, design = f"100 clusters, risk 5%, {terms}", Design(100, risk=0.05)
    sound_case("contrast, risks", description, design, alarms.difference_of_risks, terms=terms)
description, design = "24 events and three levels", Design(100, risk=0.053)
sound_case("wald_test, logistic, CR2", description, design, alarms.factor_with_rare_events)
for name in ("summary", "contrast", "ttest_ind"):
    sound_case(name, "two equal arms of costs", Design(60), alarms.difference_of_costs, name=name)
for name in ("summary", "ttest_ind"):
    description, design = "the costs of five members against five", Design(60, (10, 10))
    sound_case(name, description, design, alarms.costs_within_clusters, name=name, n_exposed=5)

CELLS = {(name, key): (design, CALLS[name]) for name in CALLS for key, design in COMMON.items()}
CELLS |= KNOWN | HARD


def measure(cell):
    """Return a cell's percentages, from more runs if the first ones leave it in doubt."""
    if cell in HARD:
        return simulate(cell, N_RUNS_IF_DOUBTFUL)
    first = simulate(cell, N_RUNS)
    return (
        first if first["wrong_without_warning"] <= DOUBTFUL else simulate(cell, N_RUNS_IF_DOUBTFUL)
    )


def simulate(cell, n_runs):
    """Return one cell's percentages. Of a call's several answers, the worst counts."""
    (design, function), answers, warned = CELLS[cell], [], []
    for run in range(n_runs):
        data = design(np.random.default_rng([zlib.crc32(repr(cell).encode()), run]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                answers.append(np.ravel(function(data)))
            except ValueError:  # refused, as when a class did not occur
                answers.append(None)
        if faults := [notice for notice in caught if notice.category is RuntimeWarning]:
            raise AssertionError(f"{cell}, run {run}: {faults[0]}")
        warned.append(bool(caught) or answers[-1] is None)
    width = max(len(one) for one in answers if one is not None)
    wrong = np.array(
        [np.zeros(width) if one is None or len(one) < width else one for one in answers]
    )
    silent = np.nan_to_num(wrong) * ~np.array(warned)[:, None]
    figures = [np.nan_to_num(wrong).mean(axis=0).max(), silent.mean(axis=0).max(), np.mean(warned)]
    names = ["call", "design", "runs", "wrong", "wrong_without_warning", "warned"]
    return pd.Series([*cell, n_runs, *np.round(100 * np.array(figures), 1)], names)
