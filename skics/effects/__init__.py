"""Adjusted means and their contrasts, for cluster trials and for observational comparisons."""

from skics.effects._causal import CausalMeans, causal_means
from skics.effects._means import AdjustedMeans, adjusted_means
from skics.effects._treatment import treatment_effect, trial_means

__all__ = [
    "AdjustedMeans",
    "CausalMeans",
    "adjusted_means",
    "causal_means",
    "treatment_effect",
    "trial_means",
]
