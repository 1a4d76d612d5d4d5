"""What users pickled with an earlier release still opens, and gives the same answers.

Each file in data/ was written once, by running this module, and is never rewritten.
"""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone, is_classifier

from skics import ClusterWeightedEstimator, Estimates, datasets, merge_reports, pool, stats
from skics._core.storage import FORMAT_VERSION
from skics.diagnostics import ClusterSizeDisplay, weighting_test
from skics.effects import CausalMeans, adjusted_means, causal_means
from skics.metrics import calibration, cluster_scorer, diagnostic_accuracy, roc_auc
from skics.model_selection import ClusterSearchCV, compare_models
from tests.helpers import (
    Cox,
    FineGray,
    Gamma,
    Huber,
    Linear,
    Logistic,
    Ordinal,
    Poisson,
    Quantile,
    Resampler,
    WeightedMean,
    classes_named,
    close,
)
from tests.test_public_api import public_objects

FOLDER = Path(__file__).parents[1] / "data"
RELEASED_FORMATS = [1, 2, 3, 4, 5]
PUPS = datasets.load_rat_pups()
X, Y, IDS = PUPS.data, PUPS.target, {"groups": PUPS.groups}
TABLE = X.assign(litter=PUPS.groups)


def build():
    formula = "weight ~ bs(litter_size, df=3) + C(sex, contr.sum) + low + high"
    times = PUPS.frame.assign(event=lambda d: d.index % 3 > 0)
    rows = {"groups": "litter"}
    return [
        Linear(cov_type="CR2", groups_column="litter").fit(TABLE, Y),
        Huber(cov_type="CR3").fit(X, Y, **IDS),
        Logistic(cov_type="CR2").fit(X, Y > 6, **IDS),
        Poisson(cov_type="CR1S").fit(X, Y, **IDS),
        Resampler().fit(X, Y, **IDS),
        Linear(formula=formula, cov_type="CR2", nan_policy="omit").fit(PUPS.frame, **rows),
        Logistic(cov_type="CR2").fit(X, np.digitize(Y, [5.8, 6.3]), **IDS),
        Ordinal(cov_type="CR2").fit(X, np.digitize(Y, [5.8, 6.3]), **IDS),
        Cox(formula="Surv(weight, event) ~ sex + low + high", cov_type="CR2").fit(times, **rows),
        cluster_scorer("r2", groups_column="litter"),
        stats.ttest_1samp(Y, 6, **IDS),
        stats.wilcoxon(Y, 6, **IDS),
        stats.ttest_ind(Y, by=X["female"], **IDS),
        stats.pearsonr(Y, X["female"], **IDS),
        stats.ecdf(Y, **IDS),
        stats.bootstrap((Y,), stats.mean, n_resamples=99, rng=0, **IDS),
        stats.kaplan_meier(Y, times["event"], **IDS),
        roc_auc(X["female"], Y, **IDS),
        weighting_test(Linear(), X, Y, **IDS),
        adjusted_means(Linear(cov_type="CR2"), X, Y, by="female", **IDS),
        Linear(cov_type="CR2").fit(X, Y, **IDS).report(),
        # This base does not depend on the version of scikit-learn.
        ClusterWeightedEstimator(WeightedMean()).fit(X, Y, **IDS),
        stats.ttest_1samp(Y, 6, sample_weight=1 + X["female"], **IDS),
        stats.wilcoxon(Y, 6, weighting="observation", **IDS),
        stats.chisquare(X["female"], variance="pooled", **IDS),
        stats.icc(Y, by=X["high"], **IDS),
        curves := stats.kaplan_meier(Y, times["event"], by=X["female"], cov_type="CR2", **IDS),
        curves.restricted_mean(6.5),
        stats.cumulative_incidence(Y, PUPS.frame.index % 3, **IDS),
        stats.nelson_aalen(Y, times["event"], entry=Y - 2, **IDS),
        adjusted_means(Linear(cov_type="CR2"), X, Y, by="high", within="female", **IDS),
        adjusted_means(
            Cox(cov_type="CR2"),
            X,
            np.column_stack([Y, times["event"]]),
            by="female",
            times=[6, 6.5],
            **IDS,
        ),
        diagnostic_accuracy(X["female"], Y < 6, **IDS),
        calibration(X["female"], 1 - Y / 12, **IDS),
        pool(
            [
                Linear(cov_type="CR2").fit(X, Y + k * (X.index % 7 == 0), **IDS)
                for k in (0, 0.1, 0.3)
            ]
        ),
        Linear(formula="weight ~ sex + treatment", cov_type="CR2")
        .fit(PUPS.frame, **rows)
        .report(layout="journal"),
        Gamma(cov_type="CR2").fit(X, Y, **IDS),
        Quantile(cov_type="CR2").fit(X, Y + np.sin(X.index) / 100, **IDS),
        FineGray(formula="Surv(weight, cause) ~ sex + low + high", cov_type="CR2").fit(
            times.assign(cause=times.index % 3), **rows
        ),
        stats.mean_count(Y, times["event"], **IDS),
        compare_models(
            {"plain": Linear(), "robust": Huber()}, X, Y, scoring="neg_mean_absolute_error", **IDS
        ),
        ClusterSearchCV(Huber(cov_type="CR2"), {"c": [1.0, 2.0]}).fit(X, Y, **IDS),
        causal_means(
            Linear(formula="weight ~ sex + low + high"),
            PUPS.frame,
            treatment="sex",
            propensity="low + high",
            **rows,
        ),
        merge_reports({"Mean": Linear(cov_type="CR2").fit(X, Y, **IDS)}),
    ]


def answers(item):
    if isinstance(item, ClusterWeightedEstimator):
        return item.predict(X)
    if isinstance(item, ClusterSearchCV):
        return np.append(item.cv_results_["mean_test_score"], item.predict(X))
    if isinstance(item, CausalMeans):
        return np.concatenate([*map(np.ravel, (item.contrast(), item.balance(), item.weights))])
    if hasattr(item, "predict"):
        new = X if item.formula is None else PUPS.frame
        parts = [item.summary(), item.predict(new)]
        if isinstance(item, Cox):
            parts.append(item.predict_survival(new[:3], [5, 6]))
        elif isinstance(item, FineGray):
            parts.append(item.predict_incidence(new[:3], [5, 6]))
        elif len(getattr(item, "classes_", [])) > 2:
            parts.append(item.predict_proba(new[:3]))
        else:
            parts.append(item.predict_interval(new[:3]))
        return np.concatenate([*map(np.ravel, parts), [item.wald_test(["low", "high"]).pvalue]])
    if hasattr(item, "summary"):
        return item.summary().to_numpy()
    if hasattr(item, "table"):
        return np.array(re.findall(r"-?\d+\.\d+", str(item)), dtype=float)
    if callable(item):
        return np.array(item(Linear(groups_column="litter").fit(TABLE, Y), TABLE, Y))
    return np.array(item.confidence_interval())


@pytest.mark.filterwarnings("ignore:.*there are only 27 clusters")
@pytest.mark.parametrize("version", RELEASED_FORMATS)
def test_stored_objects_open_whole(version):
    for item, expected in pickle.loads((FOLDER / f"format_{version}.pickle").read_bytes()):
        # Release 0.4.0 corrected the tests and df of these, but no estimate or standard error.
        is_superseded = version == 3 and isinstance(item, Estimates | stats.CurveResult)
        kept = np.s_[:, :2] if is_superseded else ...
        for one in (item, pickle.loads(pickle.dumps(item))):
            close(answers(one)[kept], expected[kept], equal_nan=True)  # a rate has no p-value


def test_a_later_format_is_refused():
    result = stats.ttest_1samp(Y, **IDS)
    stored = result.__getstate__() | {"_format": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="Upgrade skics"):
        object.__new__(type(result)).__setstate__(stored)


def test_only_one_module_knows_the_earlier_formats():
    source = Path(datasets.__file__).parents[1]
    mentions = re.compile(r"[Ff]ormats? \d|skics 0\.\d|earlier release")
    found = {file.name for file in source.rglob("*.py") if mentions.search(file.read_text("utf-8"))}
    assert found == {"_earlier_formats.py"}


def test_estimators_of_format_1_can_do_all_that_new_ones_can():
    for old, _ in pickle.loads((FOLDER / "format_1.pickle").read_bytes())[:5]:
        assert (old.formula, old.nan_policy, old.n_omitted_) == (None, "raise", 0)
        assert "322 used" in str(old.report())
        close(answers(pickle.loads(pickle.dumps(old))), answers(old))
        y, rows = Y > 6 if is_classifier(old) else Y, {} if old.groups_column else IDS
        table = TABLE if old.groups_column else X
        close(clone(old).fit(table, y, **rows).score(table, y, **rows), old.score(table, y, **rows))


def test_new_pickles_name_only_public_modules():
    others = [stats.ttest_1samp(Y, **IDS).confidence_interval(), ClusterSizeDisplay([1], [1])]
    items, public = build() + others, {name for name, _ in public_objects()}
    allowed = {"skics.metrics._ClusterScorer", "tests.helpers.WeightedMean"}
    assert classes_named(items) - public == allowed
    assert list(map(repr, pickle.loads(pickle.dumps(items))[:-1])) == list(map(repr, items[:-1]))


if __name__ == "__main__":
    with (FOLDER / f"format_{FORMAT_VERSION}.pickle").open("xb") as file:
        pickle.dump([(item, answers(item)) for item in build()], file, protocol=4)
