import sys

import numpy as np
import pytest
import statsmodels.api as sm

from skics import WithinClusterResampler
from skics.diagnostics import compare_methods
from skics.exceptions import DegenerateDataWarning, FewClustersWarning
from tests.definitions import with_ones
from tests.helpers import Huber, Linear, close, ignore_few_clusters, make

pytestmark = ignore_few_clusters

X, Y, GROUPS = make()


def test_each_column_is_its_method():
    table = compare_methods(X, Y, groups=GROUPS, random_state=1)
    ours = {
        "resampling": WithinClusterResampler(random_state=1),
        "weighted": Linear(),
        "huber": Huber(),
    }
    for name, model in ours.items():
        close(table[name], model.fit(X, Y, GROUPS).summary()[["estimate", "std_error"]])
    pooled, mixed = (
        sm.OLS(Y, with_ones(X)).fit(),
        sm.MixedLM(Y, with_ones(X), GROUPS).fit(reml=True),
    )
    close(table["pooled"].T, [pooled.params, pooled.bse])
    close(table["mixed"].T, [mixed.fe_params, mixed.bse_fe], rtol=1e-3)


def test_without_statsmodels(monkeypatch):
    monkeypatch.setitem(sys.modules, "statsmodels.regression.mixed_linear_model", None)
    with pytest.warns(UserWarning, match="left out.*statsmodels"):
        table = compare_methods(X, Y, groups=GROUPS)
    assert table.columns.unique("method").tolist() == ["resampling", "pooled", "weighted", "huber"]


def test_degenerate_designs():
    with pytest.warns(DegenerateDataWarning, match="Aliased"):
        table = compare_methods(X.assign(d=X["a"]), Y, groups=GROUPS)
    assert table.isna().sum(axis=1).tolist() == [0, 0, 0, 0, 5]
    with pytest.warns((DegenerateDataWarning, FewClustersWarning)):
        table = compare_methods(X, Y, groups=GROUPS * 0)
    assert np.isnan(table[["resampling", "mixed"]]).all(axis=None)
    assert np.isfinite(table["weighted", "estimate"]).all()
