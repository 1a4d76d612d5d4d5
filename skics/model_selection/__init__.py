"""Choose a model: folds of whole clusters, scores with standard errors, and a search."""

from skics.model_selection._compare import compare_models
from skics.model_selection._folds import ClusterKFold
from skics.model_selection._scores import ModelScores
from skics.model_selection._search import ClusterSearchCV

__all__ = ["ClusterKFold", "ClusterSearchCV", "ModelScores", "compare_models"]
