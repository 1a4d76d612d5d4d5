"""Cluster-weighted scoring for searches and cross-validation."""

from collections.abc import Callable
from typing import Any, ClassVar

from sklearn.base import BaseEstimator
from sklearn.metrics import get_scorer
from sklearn.utils.metadata_routing import UNUSED

from skics._core.arrays import Array, Data
from skics._core.docstrings import public, shared_docs
from skics._estimators.base import (
    check_one_source_of_ids,
    leave_groups_to_the_splitter,
    read_to_judge,
)
from skics._estimators.links import r_squared
from skics._inputs.membership import HOW_TO_PASS_GROUPS
from skics._inputs.table import Table


@shared_docs
def cluster_scorer(
    scoring: str | Callable[..., float], *, groups_column: str | int | None = None
) -> Callable[..., float]:
    """Make a scorer in which each cluster counts equally.

    Parameters
    ----------
    scoring : str or callable
        A scikit-learn scorer, or its name. It must take ``sample_weight``.
    groups_column : str or int, default=None
        The name or position of the column of ``X`` that holds the cluster ids. With None, the
        scorer requests ``groups`` through metadata routing, or else reads the estimator's own
        ``groups_column``.

    Returns
    -------
    scorer : callable
        ``scorer(estimator, X, y=None, groups=None, ...)``, which raises if it gets no ids. It also
        takes ``sample_weight``, ``cluster_size``, ``trials``, ``exposure`` and ``members``; to
        route one to it, call ``set_score_request``. It follows a model's formula and
        ``nan_policy``.

    See Also
    --------
    skics.cluster_weights : The weights themselves.
    skics.ClusterWeightedEstimator : Cluster weights around any estimator.

    Notes
    -----
    The score is scikit-learn's, with ``sample_weight`` equal to :math:`1/N_i` for a cluster with
    :math:`N_i` rows in the scored data. It therefore measures the prediction for a typical member
    of a typical cluster.

    References
    ----------
    {williamson_2003}

    Examples
    --------
    >>> from skics import ClusterWeightedLinearRegression
    >>> from skics.datasets import load_pbc_visits
    >>> from skics.metrics import cluster_scorer
    >>> pbc = load_pbc_visits()
    >>> model = ClusterWeightedLinearRegression().fit(pbc.data, pbc.target, pbc.groups)
    >>> scorer = cluster_scorer("neg_mean_absolute_error")
    >>> round(scorer(model, pbc.data, pbc.target, groups=pbc.groups), 2)
    -0.98
    """
    check_scoring(scoring)
    return _ClusterScorer(scoring, groups_column)


def check_scoring(scoring: Any) -> None:
    """Require one of scikit-learn's scorers, or its name."""
    if not (isinstance(scoring, str) or callable(scoring)):
        raise ValueError(f"scoring must be one scorer or its name; got {scoring!r}.")
    if getattr(scoring, "__module__", "").startswith("sklearn.metrics") and hasattr(
        scoring, "__name__"
    ):
        raise ValueError(
            "scoring is a metric, not a scorer. Pass its name, such as 'neg_mean_squared_error' or "
            "'roc_auc'. Or wrap it in sklearn.metrics.make_scorer, with greater_is_better=False "
            "for a loss, and response_method='predict_proba' for a metric of probabilities."
        )
    get_scorer(scoring)


def weighted_score(scoring: Any, estimator: Any, X: Data, y: Data, weights: Array | None) -> float:
    """Apply a scorer with some weights, which it must take."""
    try:
        keywords = {} if weights is None else {"sample_weight": weights}
        return float(get_scorer(scoring)(estimator, X, y, **keywords))
    except TypeError as error:
        if "sample_weight" not in str(error):
            raise
        raise ValueError(
            f"scoring={scoring!r} does not take sample_weight, so it cannot be cluster-weighted. "
            "Choose one that does, such as 'neg_mean_absolute_error'."
        ) from error


@public("skics.metrics")
class _ClusterScorer(BaseEstimator):
    """A scorer; scikit-learn reads its metadata requests from the signature of `score`."""

    __metadata_request__score: ClassVar = {"estimator": UNUSED, "groups": True}

    def __init__(self, scoring: Any, groups_column: str | int | None) -> None:
        self.scoring = scoring
        self.groups_column = groups_column

    def score(
        self,
        estimator: Any,
        X: Data,
        y: Data = None,
        groups: Data = None,
        sample_weight: Data = None,
        cluster_size: Data = None,
        trials: Data = None,
        exposure: Data = None,
        members: Data = None,
    ) -> float:
        if self.groups_column is not None:
            table = Table(X)
            position = table.find(self.groups_column, "groups_column")
            check_one_source_of_ids(position, {"groups": groups})
            groups = table.series(position).array
        amounts = {"cluster_size": cluster_size, "trials": trials, "exposure": exposure}
        arguments = {
            "groups": groups,
            "members": members,
            "sample_weight": sample_weight,
            **amounts,
        }
        data = read_to_judge(estimator, X, y, arguments, is_score=True)
        if not data.membership.has_ids:
            raise ValueError(f"cluster_scorer got no cluster ids. {HOW_TO_PASS_GROUPS}")
        weights = data.membership.all_weights("cluster", data.n_rows)
        if self.scoring == "r2":  # scikit-learn's makes a number of a constant outcome
            return r_squared(data.y, estimator.predict(data.matching(X)), weights)
        return weighted_score(self.scoring, estimator, data.matching(X), data.y, weights)

    __call__ = score

    def get_metadata_routing(self) -> Any:
        routing = super().get_metadata_routing()
        return routing if self.groups_column is None else leave_groups_to_the_splitter(routing)

    def _accept_sample_weight(self) -> bool:
        # With routing off, a search asks this of each scorer in a dict.
        return True

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return f"cluster_scorer({self.scoring!r}, groups_column={self.groups_column!r})"
