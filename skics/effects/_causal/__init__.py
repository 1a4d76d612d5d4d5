"""Means under each treatment, from propensity weights and perhaps a model of the outcome."""

from skics.effects._causal.means import causal_means
from skics.effects._causal.result import CausalMeans

__all__ = ["CausalMeans", "causal_means"]
