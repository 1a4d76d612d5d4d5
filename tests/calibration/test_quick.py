"""A small part of the calibration, judged by binomial bounds."""

import pytest
from scipy.stats import binom

from tests.calibration import methods
from tests.calibration.scenarios import HUNDRED, SQUARE
from tests.calibration.simulation import simulate

pytestmark = pytest.mark.slow


def cells_outside(counts, low, high):
    """Return the cells that no true coverage from `low` to `high` explains, at 1% over them all."""
    tail, answered = 0.005 / len(counts), counts["runs"] - counts["undefined"]
    fits = counts["covered"].between(
        binom.ppf(tail, answered, low), binom.isf(tail, answered, high)
    )
    return counts[~fits | (counts["undefined"] > 0.02 * counts["runs"])]


@pytest.mark.parametrize("scenario", HUNDRED, ids=lambda scenario: scenario.mechanism)
@pytest.mark.parametrize("some", [methods.one_sample, methods.comparisons, methods.informativeness])
def test_default_tests_hold_their_level(scenario, some):
    # These runs catch gross faults only.
    counts = simulate(scenario, scenario.truth(50_000), some, range(80))
    outside = cells_outside(counts[~counts["method"].str.contains("datta_satten|wald")], 0.93, 0.97)
    assert outside.empty, outside.to_string()


@pytest.mark.parametrize(
    ("scenario", "chosen", "low", "high"),
    [(SQUARE[0], "CR3|sandwich", 0.93, 0.98), (SQUARE[7], "CR0|sandwich", 0.935, 0.965)],
)
def test_intervals_cover_and_pooling_does_not(scenario, chosen, low, high):
    counts = simulate(scenario, scenario.truth(100_000), methods.regressions, range(120))
    outside = cells_outside(counts[counts["method"].str.contains(chosen)], low, high)
    assert outside.empty, outside.to_string()
    pooled = counts[counts["method"] == "pooled least squares"]
    assert "intercept" in cells_outside(pooled, low, high)["target"].tolist()
