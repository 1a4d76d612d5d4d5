"""The warnings and errors that skics emits."""

__all__ = [
    "DegenerateDataWarning",
    "EstimandWarning",
    "FailedDrawsWarning",
    "FewClustersWarning",
    "MissingGroupsWarning",
    "NoCovarianceError",
    "ResamplingBiasWarning",
    "SeparationWarning",
    "SkewnessWarning",
    "SuspiciousGroupsWarning",
]


class MissingGroupsWarning(UserWarning):
    """No cluster ids arrived, so each row was taken as a cluster of its own."""


class SuspiciousGroupsWarning(UserWarning):
    """The cluster ids or weights were used as given, but look like a mistake."""


class FewClustersWarning(UserWarning):
    """Too few clusters inform some estimate for its confidence interval to be reliable."""


class SkewnessWarning(FewClustersWarning):
    """Rare events or a long tail make an estimate skewed, so its interval may be too narrow."""


class ResamplingBiasWarning(FewClustersWarning):
    """Within-cluster resampling has kept the small-sample bias of its fits."""


class EstimandWarning(UserWarning):
    """The weights or the terms answer another question than the one that the design suggests."""


class DegenerateDataWarning(UserWarning):
    """The data cannot support some number, which is therefore NaN."""


class SeparationWarning(DegenerateDataWarning):
    """Some outcomes are predicted perfectly, so some coefficients have no finite estimate."""


class FailedDrawsWarning(UserWarning):
    """Some random draws could not be evaluated, and were left out."""


class NoCovarianceError(ValueError, AttributeError):
    """Inference was asked of a model that was fitted without a covariance.

    It is an ``AttributeError`` too, so that ``hasattr(model, "coef_cov_")`` is false.
    """
