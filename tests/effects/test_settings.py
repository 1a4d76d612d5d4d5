"""Settings that share a pass over the rows give what each gives in a pass of its own."""

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skics.effects import adjusted_means
from skics.exceptions import DegenerateDataWarning
from tests.helpers import EVERY_MODEL, Cox, make, same_summary


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
@pytest.mark.parametrize("kind", EVERY_MODEL)
@pytest.mark.parametrize("right", ["a + arm + year", "a + arm + year + I(year**2)"])
def test_shared_passes_match_separate_ones(kind, right):
    X, y, ids = make(kind)
    rows = np.arange(len(ids))
    X = X.assign(arm=np.array(["u", "v"])[ids % 2], year=2000 + rows % 5, old=rows % 2)
    model = EVERY_MODEL[kind](formula=f"~ {right}", cov_type="CR2")
    options = {"by": ["year", "arm"], "values": {"year": np.linspace(2000, 2004, 12)}}
    options |= {"within": "old", "groups": ids}
    if kind in ("cox", "fine-gray"):  # with so many times, the settings need several passes
        options["times"] = np.linspace(0.1, 1, 8)
    apart = make_pipeline(FunctionTransformer(), model)
    one, other = (adjusted_means(m, X, y, **options).summary() for m in (model, apart))
    same_summary(one, other, rtol=1e-6)


def test_a_column_that_the_strata_absorb_leaves_other_settings_alone():
    X, y, ids = make("cox")
    X = X.assign(arm=np.arange(len(ids)) % 2)
    options = {"by": "arm", "times": [0.5], "groups": ids, "strata": ids % 2}
    expected = adjusted_means(Cox(cov_type="CR2"), X, y, **options).summary()
    with pytest.warns(DegenerateDataWarning, match="Aliased"):
        found = adjusted_means(Cox(cov_type="CR2"), X.assign(site=ids % 2), y, **options)
    same_summary(found.summary(), expected)


@pytest.mark.parametrize("right", ["a + arm", "a * arm"])  # set together, and one at a time
def test_a_value_that_cannot_be_set_is_blamed_on_values(right):
    X, y, ids = make()
    X["arm"] = np.array(["u", "v"])[ids % 2]
    model = EVERY_MODEL["linear"](formula=f"~ {right}")
    with pytest.raises(ValueError, match=r"Leave it out of values.*the level 'w'"):
        adjusted_means(model, X, y, by="arm", values=["u", "w"], groups=ids)
