"""Adjusted means, their differences and ratios, and the two estimands of a cluster trial."""

from skics.effects._means import AdjustedMeans, adjusted_means
from skics.effects._treatment import treatment_effect, trial_means

__all__ = ["AdjustedMeans", "adjusted_means", "treatment_effect", "trial_means"]
