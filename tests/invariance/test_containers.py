"""Every estimator and function reads the same numbers from any precision and any kind of table."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tests.invariance.calls import CALLS, FRAME, baseline, quietly, same

FLOATS = FRAME.select_dtypes(float).columns
SINGLE = FRAME.astype(dict.fromkeys(FLOATS, "float32"))
FORMS = {
    "float32": SINGLE,
    "polars": pl.from_pandas(SINGLE),
    "arrow": pa.table(pl.from_pandas(SINGLE)),
}
# With a gap, each library converts a column in another way.
GAPPY = SINGLE.assign(
    y=SINGLE["y"].mask(FRAME.index == 5), arm=SINGLE["arm"].mask(FRAME.index == 8)
)
WITH_GAPS = {
    "nullable": GAPPY.astype({"y": "Float32"}),
    "polars": pl.from_pandas(GAPPY),
    "arrow": pa.table(pl.from_pandas(GAPPY)),
    "arrow in pandas": pa.table(pl.from_pandas(GAPPY)).to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_any_table_in_single_precision_gives_the_result_of_its_decimals(name):
    expected = baseline(name)
    for frame in FORMS.values():
        same(quietly(CALLS[name], frame), expected, rtol=1e-10)


@pytest.mark.parametrize("form", WITH_GAPS)
@pytest.mark.parametrize("name", ["sign_test", "kruskal", "table_one"])
def test_so_does_a_table_with_gaps(name, form):
    frame = FRAME.assign(y=FRAME["y"].where(GAPPY["y"].notna()), arm=GAPPY["arm"])
    expected = quietly(CALLS[name], frame, nan_policy="omit")
    same(quietly(CALLS[name], WITH_GAPS[form], nan_policy="omit"), expected, rtol=1e-10)
