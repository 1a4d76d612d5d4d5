"""Adjusted means of every model, in subgroups, against predictions from refits."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skics import cluster_weights
from skics.effects import adjusted_means, treatment_effect
from skics.exceptions import DegenerateDataWarning
from tests.helpers import (
    COV_TYPES,
    EVERY_MODEL,
    SMOOTH_MODELS,
    Cox,
    Linear,
    Ordinal,
    Poisson,
    close,
    make,
    make_frame,
    numerical_influences,
    peak_memory,
    same_summary,
)

pytestmark = pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")
TIMES = [0.8, 0.2]


def study(kind):
    X, y, ids = make(kind, n_clusters=24)
    X = np.column_stack([ids % 2, X["a"] > 0, X["b"]])
    if kind not in ("cox", "fine-gray"):
        return X, y, ids, {}
    y[:, 0] = np.ceil(y[:, 0] * 20) / 20  # ties
    if kind == "fine-gray":
        return X, y, ids, {"strata": np.arange(len(y)) % 2}
    entry = np.where(np.arange(len(y)) % 4, 0, np.floor(y[:, 0] * 10 - 0.1) / 20).clip(0)
    return X, y, ids, {"entry": entry, "strata": np.arange(len(y)) % 2}


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*SMOOTH_MODELS, "breslow"])
def test_influences_are_numerical_derivatives(kind):
    model = Cox(ties="breslow") if kind == "breslow" else EVERY_MODEL[kind]()
    X, y, ids, rows = study("cox" if kind == "breslow" else kind)

    def means(factors):
        fit, found = (
            clone(model).set_params(cov_type=None).fit(X, y, ids, sample_weight=factors, **rows),
            [],
        )
        for arm in (0, 1):
            new = np.column_stack([np.full(len(X), arm), X[:, 1:]])
            if kind == "fine-gray":
                values = fit.predict_incidence(new, TIMES, strata=rows["strata"])
            elif rows:
                values = fit.predict_survival(new, TIMES, strata=rows["strata"])
            else:
                values = fit.predict_proba(new) if hasattr(fit, "classes_") else fit.predict(new)
            values = values[:, 1] if kind == "logistic" else values
            weights = cluster_weights(ids) * factors
            found += [np.average(values, 0, weights * (X[:, 1] == level)) for level in (0, 1)]
        return np.ravel(found)

    times = {"times": TIMES} if rows else {}
    result, moves = (
        adjusted_means(model, X, y, by=0, within=1, groups=ids, **times, **rows),
        numerical_influences(means, ids),
    )
    close(result.estimate, means(np.ones(len(y))))
    close(result.cov, moves.T @ moves, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("cov_type", COV_TYPES)
@pytest.mark.parametrize("kind", ["ordinal", "multinomial", "cox"])
def test_formulas_columns_and_pipelines_agree(kind, cov_type):
    (X, y, ids, rows), model = study(kind), EVERY_MODEL[kind](cov_type=cov_type)
    rows |= {"times": TIMES, "groups": ids} if rows else {"groups": ids}
    expected = adjusted_means(model, X, y, by=0, within=1, **rows).summary()
    frame = pd.DataFrame(X, columns=["t", "g", "b"])
    for other in (
        make_pipeline(StandardScaler(), model),
        clone(model).set_params(formula="~ C(t) + g + b"),
    ):
        same_summary(
            adjusted_means(other, frame, y, by="t", within="g", **rows).summary(),
            expected,
            rtol=1e-5,
        )
    table = treatment_effect(model, frame, y, treatment="t", within="g", **rows)
    close(
        table.loc["cluster_average"], adjusted_means(model, X, y, by=0, within=1, **rows).contrast()
    )
    assert table.index.names[1:] == ["g", "time" if kind == "cox" else "class"]


D = make_frame().assign(t=lambda d: d["id"] % 2)


def test_several_columns_and_missing_subgroups():
    model = Linear(formula="y ~ t * arm + a", nan_policy="omit")
    result = adjusted_means(model, D, by=["t", "a"], values={"a": [1, 0]}, groups="id")
    assert result.estimate.index.tolist() == [(0, 1), (0, 0), (1, 1), (1, 0)]
    assert (result.by, result.values) == (("t", "a"), ((0, 1), (1, 0)))
    model.fit(D, groups="id")
    weights = cluster_weights(D["id"])
    close(result.estimate[1, 0], np.average(model.predict(D.assign(t=1, a=0)), weights=weights))
    holed = D.assign(g=(D["b"] > 0).astype(float).mask(D["b"] > 1))
    apart = adjusted_means(model, holed, by="t", within="g", groups="id")
    close(
        apart.estimate[1, 1],
        np.average(model.predict(D.assign(t=1)), weights=weights * (holed["g"] == 1)),
    )


def test_classes_are_in_their_order():
    grade = pd.Categorical.from_codes(
        np.digitize(D["y"], [-1, 1]), ["low", "mid", "high"], ordered=True
    )
    result = adjusted_means(
        Ordinal(formula="grade ~ t"), D.assign(grade=grade), by="t", groups="id"
    )
    assert result.estimate[0].index.tolist() == ["low", "mid", "high"]
    close(result.estimate.groupby("t").sum(), 1)
    assert result.equality_test().df == 2


def test_only_the_rows_that_lack_data_are_nan():
    group = np.select(
        [D["id"] == 7, (D["id"] < 20) & (D["t"] == 0)], ["alone", "untreated"], "rest"
    )
    result = adjusted_means(
        Linear(formula="y ~ t"), D.assign(g=group), by="t", within="g", groups="id"
    )
    with pytest.warns(
        DegenerateDataWarning, match=r"\(0, 'alone'\), \(1, 'alone'\), \(1, 'untreated'\)"
    ):
        assert result.summary()["estimate"].isna().tolist() == [
            True,
            False,
            False,
            True,
            False,
            True,
        ]
    X, y, ids, _ = study("cox")
    with pytest.warns(DegenerateDataWarning, match=r"\(0.0, 999.0\)"):
        table = adjusted_means(Cox(), X, y, by=0, times=[0.01, 0.5, 999], groups=ids).summary()
    assert table["estimate"].isna().tolist() == [False, False, True] * 2
    assert table["ci_low"].iloc[0] < table["estimate"].iloc[0] == 1


def test_a_rate_over_exposure_matches_the_events_under_a_wrong_model():
    d = make_frame("poisson").assign(t=lambda d: d["id"] % 2, e=lambda d: np.exp(d["a"]))
    model, rows = Poisson(formula="y ~ t + b"), {"groups": "id", "exposure": "e"}
    result = adjusted_means(model, d, by="t", within=None, average="exposure", **rows)
    weights, fit = cluster_weights(d["id"]) * d["e"], clone(model).fit(d, **rows)
    close(
        result.estimate, [np.average(fit.predict(d.assign(t=t)), weights=weights) for t in (0, 1)]
    )
    close(treatment_effect(model, d, treatment="t", **rows).iloc[0], result.contrast().iloc[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": ["a", "b", "c"], "values": dict.fromkeys("abc", range(9999))}, "GiB"),
        ({"by": "t", "within": "t"}, "distinct"),
        ({"by": "t", "within": "a"}, "bands"),
        ({"by": "t", "times": 1}, "Cox"),
        ({"by": ["t", "arm"]}, "does not use by='arm'"),
        ({"by": ["t", "a"], "values": [0, 1]}, "dict"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        adjusted_means(Linear(formula="y ~ t + a + b + c"), D, groups="id", **options)


def test_many_times_draw_curves_and_form_no_array_of_rows_by_times():
    X, y, ids = make("cox", n_clusters=400, largest=200)
    X, times, found = X.assign(t=ids % 2), np.linspace(0.05, 1, 200), []
    peak = peak_memory(
        lambda: found.append(adjusted_means(Cox(), X, y, by="t", times=times, groups=ids))
    )
    assert peak < 8 * len(y) * len(times) / 2
    ax = found[0].plot()
    close(ax.lines[1].get_ydata(), found[0].estimate[1])
    assert len(ax.collections) == 2
