"""WithinClusterResampler, and all that only it needs."""

from skics._estimators.resampler.estimator import WithinClusterResampler

__all__ = ["WithinClusterResampler"]  # pickles of format 1 look for it here
