"""Find out whether cluster size is informative, and what that does to a model."""

from skics.diagnostics._coefficient_display import CoefficientDisplay
from skics.diagnostics._compare import compare_methods
from skics.diagnostics._size_display import ClusterSizeDisplay
from skics.diagnostics._weighting import WeightingTestResult, weighting_test

__all__ = [
    "ClusterSizeDisplay",
    "CoefficientDisplay",
    "WeightingTestResult",
    "compare_methods",
    "weighting_test",
]
