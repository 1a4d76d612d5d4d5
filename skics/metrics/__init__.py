"""Cluster-weighted scoring: for searches and cross-validation, and the area under the ROC curve."""

from skics.metrics._auc import roc_auc
from skics.metrics._scorer import _ClusterScorer as _ClusterScorer  # pickles look for it here
from skics.metrics._scorer import cluster_scorer

__all__ = ["cluster_scorer", "roc_auc"]
