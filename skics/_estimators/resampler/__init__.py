"""WithinClusterResampler, and all that only it needs."""

from skics._estimators.resampler.estimator import WithinClusterResampler

__all__ = ["WithinClusterResampler"]  # some pickles look for it here
