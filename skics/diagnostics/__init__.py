"""Check a model: whether size is informative, its assumptions, and which clusters move it."""

from skics.diagnostics._assumptions import proportional_hazards_test, proportional_odds_test
from skics.diagnostics._coefficient_display import CoefficientDisplay
from skics.diagnostics._compare import compare_methods
from skics.diagnostics._influence import cluster_influence
from skics.diagnostics._size_display import ClusterSizeDisplay
from skics.diagnostics._weighting import WeightingTestResult, weighting_test

__all__ = [
    "ClusterSizeDisplay",
    "CoefficientDisplay",
    "WeightingTestResult",
    "cluster_influence",
    "compare_methods",
    "proportional_hazards_test",
    "proportional_odds_test",
    "weighting_test",
]
