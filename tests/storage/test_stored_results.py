"""Results that release 0.3.0 stored keep their numbers, or give the corrected ones.

data/format_3_results.pickle was written once, by running this module with that release.
"""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest

from skics import Estimates, datasets, metrics, pool, stats
from skics.effects import adjusted_means
from skics.exceptions import FewClustersWarning
from tests.helpers import Cox, Huber, Linear, Logistic, Ordinal, Poisson, Resampler, close

STORED = Path(__file__).parents[1] / "data" / "format_3_results.pickle"
PUPS = datasets.load_rat_pups().frame.assign(
    light=lambda d: d["weight"] < 6,
    grade=lambda d: np.digitize(d["weight"], [5.8, 6.3]),
    event=lambda d: d.index % 3 > 0,
    cause=lambda d: d.index % 3,
    single=lambda d: (d["weight"].round() / 10 + 0.6).astype(np.float32),
    days=lambda d: 1 + d.index % 4,
)
IMPUTED = [PUPS.assign(weight=PUPS["weight"] + k * (PUPS.index % 7 == 0)) for k in (0, 0.1, 0.3)]
IDS, ROWS = {"groups": "litter"}, {"groups": "litter", "data": PUPS}
COMPARED = [
    "r.summary()",
    "r.cov",
    "r.contrast(adjust='holm')",
    "r.contrast('ratio', 'pairwise')",
    "r.equality_test().pvalue",
]
IN_SUBGROUPS = [*COMPARED, "r.interaction_test().pvalue"]
OF_TERMS = ["r.summary()", "r.term_tests()"]
OF_MODELS = [*OF_TERMS, "r.params_cov_", "r.predict(PUPS)"]
OF_CURVES = ["r.summary()", "r.at([5.5, 6]).contrast()", "r.at(6).summary().iloc[:, [0, 1, 5, 6]]"]
OF_TESTS = ["r.confidence_interval()", "[r.estimate, r.standard_error, r.pvalue]"]


def build():
    """Return each result by name, with the questions to ask of it."""

    def means(model, frame=PUPS, **options):
        return adjusted_means(model, frame, by="treatment", **options, **IDS)

    crossed = Linear(formula="weight ~ treatment * sex", cov_type="CR2")
    cox = Cox(formula="Surv(weight, event) ~ treatment * sex", cov_type="CR2")
    times = {"time": "weight", "by": "sex", "cov_type": "CR2", **ROWS}
    tests = {"low": PUPS["low"] == 1, "large": PUPS["litter_size"] > 13}
    return {
        "linear": (Linear(**crossed.get_params()).fit(PUPS, **IDS), OF_MODELS),
        "huber": (Huber(formula="np.log(weight) ~ treatment").fit(PUPS, **IDS), OF_MODELS),
        "float32": (Linear(formula="weight ~ I(single > 1.2)").fit(PUPS, **IDS), OF_MODELS),
        "float32 levels": (
            Linear(formula="days ~ C(single.clip(1.1, 1.3))").fit(PUPS, **IDS),
            OF_MODELS,
        ),
        "exposure": (Poisson(formula="grade ~ sex").fit(PUPS, exposure="days", **IDS), OF_MODELS),
        "cox": (Cox(**cox.get_params()).fit(PUPS, **IDS), OF_MODELS),
        "resampler": (Resampler(formula="weight ~ sex").fit(PUPS, **IDS), OF_MODELS),
        "means": (means(crossed, within="sex"), IN_SUBGROUPS),
        "risks": (means(Logistic(formula="light ~ treatment + sex", cov_type="CR2")), COMPARED),
        "classes": (means(Ordinal(formula="grade ~ treatment * sex"), within="sex"), IN_SUBGROUPS),
        "survival": (means(cox, times=[5.5, 6]), IN_SUBGROUPS),
        "curves": (curves := stats.kaplan_meier(event="event", **times), OF_CURVES),
        "incidence": (stats.cumulative_incidence(cause="cause", **times), OF_CURVES),
        "points": (curves.at([5.5, 6]), IN_SUBGROUPS),
        "areas": (curves.restricted_mean(6.5), COMPARED),
        "accuracy": (metrics.diagnostic_accuracy("light", tests, **ROWS), COMPARED),
        "calibration": (
            metrics.calibration("light", 1 - PUPS["weight"] / 12, **ROWS),
            ["r.summary()"],
        ),
        "auc": (metrics.roc_auc("light", "litter_size", **ROWS), OF_TESTS),
        "icc": (stats.icc("weight", **ROWS), OF_TESTS),
        "pooled models": (
            pool([Linear(**crossed.get_params()).fit(d, **IDS) for d in IMPUTED]),
            [*OF_TERMS, "r.missing_information"],
        ),
        "pooled means": (
            pool([means(crossed, d, within="sex") for d in IMPUTED]),
            [*IN_SUBGROUPS, "r.missing_information"],
        ),
    }


def answer(result, question):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.asarray(eval(question, {"r": result, "PUPS": PUPS}), dtype=float)


def stored():
    return pickle.loads(STORED.read_bytes())


# Release 0.4.0 corrected these answers.
CORRECTED = {
    "classes": ["r.interaction_test().pvalue"],
    "curves": OF_CURVES,
    "incidence": OF_CURVES,
}
SUMMARY_WITHOUT_TESTS = np.s_[:, [0, 1, 3, 5, 6]]


@pytest.fixture(scope="module")
def fresh():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FewClustersWarning)
        return build()


@pytest.mark.parametrize("name", stored() if __name__ != "__main__" else [])
def test_the_released_answers(name, fresh):
    result, answers = stored()[name]
    for question, expected in answers.items():
        kept = ...
        if question in CORRECTED.get(name, []):
            expected = answer(fresh[name][0], question)
        elif question == "r.summary()" and isinstance(result, Estimates):
            # A risk has no null value, and calibration is tested against perfect calibration.
            kept, tests = SUMMARY_WITHOUT_TESTS, np.isnan(answer(fresh[name][0], question)[:, 4])
            assert (np.isnan(answer(result, question)[:, 4]) == tests).all()
        for one in (result, pickle.loads(pickle.dumps(result))):
            close(answer(one, question)[kept], expected[kept], equal_nan=True, err_msg=question)


def test_a_curve_without_its_rows_says_so():
    items = pickle.loads((STORED.parent / "format_2.pickle").read_bytes())
    (curve,) = (item for item, _ in items if isinstance(item, stats.KaplanMeierResult))
    for call in (curve.at, pickle.loads(pickle.dumps(curve)).restricted_mean):
        with pytest.raises(ValueError, match="Estimate it again"):
            call(6)


if __name__ == "__main__":
    with STORED.open("xb") as file:
        items = {
            name: (result, {question: answer(result, question) for question in questions})
            for name, (result, questions) in build().items()
        }
        pickle.dump(items, file, protocol=4)
