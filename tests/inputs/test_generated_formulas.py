"""Random formulas over frames of mixed types. `--hypothesis-profile long` searches further."""

import pickle
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from skics.exceptions import DegenerateDataWarning
from tests.helpers import Linear, close

N_ROWS, GRADES = 240, ["none", "mild", "severe"]
rng = np.random.default_rng(0)
HOURS = rng.integers(0, 9000, N_ROWS)
D = pd.DataFrame(
    {
        "y": rng.normal(size=N_ROWS),
        "id": rng.integers(80, size=N_ROWS),
        "x": rng.uniform(1, 3, N_ROWS),
        "single": rng.uniform(1, 3, N_ROWS).astype(np.float32),
        "big": rng.integers(10**9, 9 * 10**9, N_ROWS),
        "small": rng.integers(1, 120, N_ROWS).astype(np.int8),
        "unsigned": rng.integers(1, 5, N_ROWS).astype(np.uint8),
        "dummy": rng.integers(2, size=N_ROWS),
        "p": rng.random(N_ROWS) < 0.5,
        "q": pd.array(rng.random(N_ROWS) < 0.5, dtype="boolean"),
        "text": rng.choice(["u", "v", "w"], N_ROWS),
        "arm": pd.Categorical(rng.choice(["new", "old"], N_ROWS), ["old", "unused", "new"]),
        "grade": pd.Categorical.from_codes(rng.integers(3, size=N_ROWS), GRADES, ordered=True),
        "when": pd.Timestamp("2021", tz="Asia/Tokyo") + pd.to_timedelta(HOURS, "h"),
    }
)
FRAMES = [D, pl.from_pandas(D).cast({"grade": pl.Enum(GRADES)}), pa.Table.from_pandas(D)]


class Part(NamedTuple):
    """An expression, and its values as floats or labels, worked out without it."""

    text: str
    values: np.ndarray

    def __repr__(self):
        return self.text


def columns(*names):
    return st.sampled_from([Part(name, D[name].to_numpy(float)) for name in names])


def made(form, function, *parts):
    def build(*some):
        with np.errstate(all="ignore"):
            values = function(*(part.values for part in some)).astype(float)
        return Part(form.format(*(part.text for part in some)), values)

    return st.builds(build, *parts)


# A threshold that no value is near, as rounding could then decide.
CUT = np.pi / 2
numbers = st.deferred(
    lambda: (
        columns("x", "single", "big", "small", "unsigned", "dummy")
        | st.just(Part("when.dt.hour", HOURS % 24.0))
        | booleans
        | made("({} + {})", np.add, numbers, numbers)
        | made("({} - {})", np.subtract, numbers, numbers)
        | made("({} * {})", np.multiply, numbers, numbers)
        | made("({} / x)", lambda v: v / D["x"].to_numpy(), numbers)
        | made("np.square({})", np.square, numbers)
        | made("np.sqrt(abs({}))", lambda v: np.sqrt(abs(v)), numbers)
        | made("np.maximum({}, {})", np.maximum, numbers, numbers)
        | made("({0} - {0}.mean())", lambda v: v - v.mean(), numbers)
        | made("np.where({}, {}, 2)", lambda c, v: np.where(c, v, 2), booleans, numbers)
    )
)
booleans = st.deferred(
    lambda: (
        columns("p", "q")
        | st.just(Part("(grade >= 'mild')", (D["grade"] != "none").to_numpy(float)))
        | st.just(Part("(text == 'v')", (D["text"] == "v").to_numpy(float)))
        | st.just(Part("(x > x.quantile(0.9))", (D["x"].rank() > 216).to_numpy(float)))
        | made(f"({{}} > {CUT})", lambda v: v > CUT, columns("x", "single", "unsigned"))
        | made("(~{})", np.logical_not, booleans)
        | made("({} & {})", np.logical_and, booleans, booleans)
        | made("({} | {})", np.logical_or, booleans, booleans)
    )
)
LABELS = [Part(name, D[name].to_numpy(str)) for name in ("text", "arm", "grade", "p", "q")]
LABELS += [Part(f"C({name})", D[name].to_numpy(str)) for name in ("unsigned", "dummy", "p")]
factors = (
    st.sampled_from(LABELS)
    | booleans.map(lambda part: Part(f"I({part.text})", part.values > 0))
    | numbers.map(lambda part: Part(f"I(1.0 * {part.text})", part.values))
)
terms = st.lists(factors, min_size=1, max_size=3, unique_by=lambda part: key(part))


def key(part):
    return part.text.replace("(", "").replace(")", "")


def fitted(formula, frame):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DegenerateDataWarning)  # many of these are aliased
        return Linear(formula=formula, cov_type=None).fit(frame, groups="id")


def patsys_fit(right, intercept):
    """Return the fitted values, or None if rounding would decide the rank."""
    parts = {key(part): part.values for term in right for part in term}
    names = {text: f"v{at}" for at, text in enumerate(parts)}
    formula = " + ".join([intercept, *(":".join(names[key(part)] for part in t) for t in right)])
    Z = np.asarray(patsy.dmatrix(formula, {names[text]: v for text, v in parts.items()}))
    root = D.groupby("id")["y"].transform("size").to_numpy() ** -0.5
    Z = Z / np.maximum(np.abs(Z).max(axis=0), 1e-300)
    spectrum = np.linalg.svd(Z, compute_uv=False)
    if ((spectrum > 1e-14 * spectrum[0]) & (spectrum < 1e-6 * spectrum[0])).any() or not Z.any():
        return None
    return Z @ np.linalg.lstsq(Z * root[:, None], D["y"] * root, rcond=1e-10)[0]


@pytest.mark.slow
@given(st.lists(terms, min_size=1, max_size=3), st.sampled_from(["1", "0"]), st.integers(0, 230))
def test_frames_agree_with_patsy_and_with_themselves(right, intercept, first):
    assume(all(abs(p.values).max() < 1e40 for t in right for p in t if p.values.dtype == float))
    formula = " + ".join([f"y ~ {intercept}", *(":".join(part.text for part in t) for t in right)])
    assume((expected := patsys_fit(right, intercept)) is not None)
    for frame, other in zip(FRAMES, FRAMES[1:] + FRAMES[:1], strict=True):
        model = fitted(formula, frame)
        close(model.predict(frame), expected, atol=1e-6)
        rows = slice(first, first + 1 + first % 3)
        close(pickle.loads(pickle.dumps(model)).predict(other[rows]), expected[rows], atol=1e-6)


_FORMS = """
{}+{} {}-{} {}*{} {}/{} {}>{} {}=={} {}&{} {}%{} {}[{}] ~{} -{} {}**2 {}.mean() {}.max() {}.rank()
{}.cumsum() {}.shift() {}.dt.year {}.str.len() {}.cat.codes {}.astype(str) {}.values {}.isin({})
{}.map({}) {}.groupby({}).transform('max') {}.sort_values() {}.unique() log({}) np.exp({}) C({})
C({},{}) C({},levels={}) bs({},df=4) cr({},df=3) poly({},2) scale({}) center({}) pd.cut({},3)
pd.qcut({},2) pd.cut({},[0,2,200]) np.where({},{},{}) Surv({},{}) np.clip({},{},{}) len({})
str({}) np.column_stack([{},{}]) pd.get_dummies({}) np.argsort({})
"""
FORMS = [*_FORMS.split(), "np.array([v.real for v in {}])"]
leaves = st.sampled_from([*D.columns[2:], "2", "'v'", "None"])
anything = st.recursive(
    leaves,
    lambda inner: st.builds(
        lambda form, *parts: f"({form.format(*parts)})",
        st.sampled_from(FORMS),
        *[inner] * 3,
    ),
    max_leaves=9,
)


@pytest.mark.slow
@given(
    anything, st.sampled_from(["y ~ I({})", "y ~ x + I({}):p", "I({}) ~ x"]), st.integers(0, 230)
)
def test_anything_else_is_row_wise_or_a_clear_refusal(expression, form, first):
    answers, refusals = [], []
    for frame in FRAMES:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                model = fitted(form.format(expression), frame)
                answers.append(model.predict(frame))
                some = model.predict(frame[first : first + 3])
        except ValueError as error:
            refusals.append(str(error))
        else:
            close(some, answers[-1][first : first + 3], atol=1e-6)
    assert all(re.search(r"I\(|formula|^Column '|^y ", text) for text in refusals), refusals
    for other in answers[1:]:
        close(other, answers[0], atol=1e-6)
