"""Whatever gives a p-value or an interval has stored error rates."""

import inspect
from pathlib import Path

import pandas as pd
import pytest

from tests.calibration.calls import CALLS
from tests.calibration.designs import COMMON
from tests.calibration.validity import CELLS, simulate
from tests.test_public_api import own_members, public_objects

STORED = pd.read_csv(Path(__file__).parents[2] / "docs" / "calibration" / "validity.csv")
# A new public function or method must be simulated, or else be named here with its reason.
WITHOUT_INFERENCE = """
    cluster_weights load_pbc_visits load_rat_pups make_informative_clusters cluster_scorer
    corrcoef cov describe hodges_lehmann mean median quantile rankdata sem signed_rank std table_one
    trim_mean var cluster_influence compare_methods fit predict predict_proba predict_log_proba
    predict_survival predict_incidence decision_function score transform fit_transform evaluate
    score_samples save_table inverse_transform set_output get_feature_names_out get_metadata_routing
    split get_n_splits merge_reports balance plot_balance
"""
# These give the very numbers of a call that is simulated.
SAME_AS = {
    "conf_int": "summary",
    "report": "summary",
    "plot": "summary",
    "from_data": "summary",
    "from_estimator": "summary",
    "from_estimators": "summary",
    "confidence_interval": "ttest_1samp",
    "at": "nelson_aalen",
}


def public_calls():
    for name, item in public_objects():
        if not inspect.isclass(item):
            yield name.rpartition(".")[2]
        else:
            yield from (own for own, member in own_members(item) if callable(member))


def test_every_call_has_an_ordinary_and_a_hard_design():
    designs = STORED.groupby(STORED["call"].str.partition(",")[0])["design"].agg(set)
    complete = {call for call, own in designs.items() if own >= set(COMMON)}
    needed = {SAME_AS.get(call, call) for call in public_calls()} - set(WITHOUT_INFERENCE.split())
    assert sorted(needed - complete) == []


def test_the_stored_rows_are_those_of_the_plan():
    assert list(zip(STORED["call"], STORED["design"], strict=True)) == list(CELLS)


@pytest.mark.parametrize("name", CALLS)
def test_the_simulation_still_runs(name):
    assert simulate((name, "ordinary"), 1)["wrong"] in (0, 100)
