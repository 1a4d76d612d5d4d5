"""Judge predictions with cluster weights: scorers, accuracy, discrimination and calibration."""

from skics.metrics._accuracy import diagnostic_accuracy
from skics.metrics._auc import roc_auc
from skics.metrics._calibration import Calibration, calibration
from skics.metrics._scorer import _ClusterScorer as _ClusterScorer  # pickles look for it here
from skics.metrics._scorer import cluster_scorer

__all__ = ["Calibration", "calibration", "cluster_scorer", "diagnostic_accuracy", "roc_auc"]
