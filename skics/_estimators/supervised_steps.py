"""Notice the steps of a Pipeline that learn from y, for which no standard error allows."""

import inspect
from typing import Any

from sklearn.feature_selection import SelectFromModel, SequentialFeatureSelector
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from skics._core.messages import listing, warn
from skics._estimators.weighted_calls import parts_of

# These leave it to the model inside them to require y.
_SELECTORS = (SelectFromModel, SequentialFeatureSelector)


def supervised_steps(steps: Any) -> list[str]:
    """Name the kinds of step, among some or inside them, that will be fitted to the outcome."""
    return [*dict.fromkeys(type(part).__name__ for part in parts_of(steps) if _learns_from_y(part))]


def warn_of_supervised_steps(preprocessing: Pipeline) -> None:
    """Warn if any of some steps, or a step inside one, will be fitted to the outcome."""
    if names := supervised_steps(preprocessing):
        warn(
            f"The step {listing(names)} learns from y, but the standard errors take "
            "it as fixed, so intervals may be too narrow and p-values too small. Choose the terms "
            "without y, as with OneHotEncoder(drop='first') for a factor. Or fit the step to other "
            "clusters, and wrap it in FrozenEstimator.",
            UserWarning,
        )


def _learns_from_y(part: Any) -> bool:
    if isinstance(part, FrozenEstimator | type) or not hasattr(part, "fit"):
        return False
    if isinstance(part, _SELECTORS):
        return get_tags(part.estimator).target_tags.required
    if hasattr(part, "score_func"):  # SelectKBest and its kin, whose y is optional
        return True
    if not hasattr(part, "transform"):
        return False
    y = inspect.signature(part.fit).parameters.get("y")
    is_tagged = hasattr(part, "__sklearn_tags__") and get_tags(part).target_tags.required
    return is_tagged or (y is not None and y.default is y.empty)
