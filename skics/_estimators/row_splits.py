"""Notice the parts of another library's estimator that will split a cluster's rows."""

from collections.abc import Collection, Iterator
from numbers import Integral
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import PredefinedSplit
from sklearn.utils.metadata_routing import get_routing_for_object

from skics._core.messages import warn
from skics._estimators.weighted_calls import parts_of
from skics.exceptions import SuspiciousGroupsWarning

# Above this many rows, scikit-learn's histogram boosting stops early by default.
_AUTOMATIC_STOPPING = 10_000


def warn_of_row_splits(estimator: Any, n_rows: int, keywords: Collection[str]) -> None:
    """Warn once if anything inside an estimator will hold out rows of clusters that it fits."""
    has_validation_set = any(name.endswith("X_val") for name in keywords)
    parts = (part for part in parts_of(estimator) if isinstance(part, BaseEstimator))
    found = dict.fromkeys(
        f"{type(part).__name__} {remedy}"
        for part in parts
        for remedy in _remedies(part, n_rows, has_validation_set)
    )
    if found:
        warn(
            "The estimator will split by rows, and so validate on clusters that it has fitted, "
            f"which rewards overfitting. {'. '.join(found)}.",
            SuspiciousGroupsWarning,
        )


def _remedies(part: Any, n_rows: int, has_validation_set: bool) -> Iterator[str]:
    settings = {} if isinstance(part, FrozenEstimator) else part.get_params(deep=False)
    is_frozen = isinstance(settings.get("estimator"), FrozenEstimator)
    if "cv" in settings and _is_by_rows(settings["cv"]) and not is_frozen:
        yield (
            "needs cv=skics.model_selection.ClusterKFold(); or, if it cannot take ids and is "
            "fitted once, to all rows, cv=list(ClusterKFold().split(X, y, groups))"
        )
    stopping = settings.get("early_stopping", settings.get("n_iter_no_change") is not None)
    stops_early = n_rows > _AUTOMATIC_STOPPING if stopping == "auto" else stopping
    if stops_early and settings.get("validation_fraction") and not has_validation_set:
        yield (
            "stops early on random rows: turn that off and tune its iterations with "
            "ClusterSearchCV, or if its fit takes X_val and y_val, pass other clusters as those, "
            "with their cluster_weights as sample_weight_val"
        )
    if settings.get("oob_score"):
        yield "has an out-of-bag score: use skics.model_selection.compare_models instead"
    if settings.get("probability") is True:
        yield (
            "has probability=True: turn that off, and put it in "
            "CalibratedClassifierCV(cv=ClusterKFold()) instead"
        )


def _is_by_rows(cv: Any) -> bool:
    """Splits that the user has listed are taken to be meant."""
    if cv is None or isinstance(cv, Integral):
        return True
    if isinstance(cv, str | PredefinedSplit) or not hasattr(cv, "split"):
        return False
    is_routable = hasattr(cv, "get_metadata_routing")
    return is_routable and not get_routing_for_object(cv).consumes("split", ["groups"])
