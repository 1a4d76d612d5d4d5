"""Cluster-weighted proportional-odds regression."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags

from skics._core.arrays import Array, Data
from skics._core.docstrings import public, shared_docs
from skics._core.messages import listing, warn
from skics._core.names import level_text
from skics._estimators.methods import prediction_docs
from skics._estimators.model import WeightedModel
from skics._estimators.wording import PROBABILITY, Wording
from skics._fitting.categories import ProportionalOdds
from skics._fitting.objective import Objective
from skics._inputs.containers import own_order
from skics._inputs.dataset import Dataset
from skics._inputs.features import Features
from skics._inputs.outcomes import Outcome, classes_of, read_labels

_RECODED = (
    " If this is cross_val_predict, it has replaced the labels by their places in sorted order: "
    "give it y.cat.codes and leave order out, or use compare_models."
)


@public("skics")
@shared_docs
class ClusterWeightedOrdinalRegression(ClassifierMixin, WeightedModel):
    r"""Proportional odds regression with cluster weights and cluster-robust standard errors.

    The log odds of being at or below level k are ``thresholds_[k] - X @ coef_``, so a positive
    coefficient means higher levels. ``params_`` holds the thresholds and then the slopes.

    Parameters
    ----------
    order : list, default=None
        The levels from lowest to highest. None takes an ordered Categorical's order, or else that
        of the numbers; plain text is sorted, with a warning. Levels that no row has are left out.
    {solver_parameters}
    {model_parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels, which is the order of the columns of ``predict_proba``.
    order_ : ndarray of shape (n_classes,)
        The same labels, from lowest to highest.
    thresholds_ : ndarray of shape (n_classes - 1,)
        The cuts between neighbours in ``order_``.
    coef_ : ndarray of shape (n_features,)
        The log odds ratios of a higher level.
    n_iter_ : int
        The number of Newton steps over all rows.
    {common_attributes}

    See Also
    --------
    skics.diagnostics.proportional_odds_test : A test of proportional odds.

    Notes
    -----
    The model is :math:`\mathrm{logit}\, P(y \le k) = \alpha_k - x'\beta` for a typical member of a
    typical cluster. The fit maximises the log likelihood of independent rows, with weights
    :math:`1/N_i`. The Hessian is the observed one.

    {sandwich_note}

    {extension_note}

    References
    ----------
    {mccullagh_1980}
    {mitani_2019}
    {williamson_2003}

    Examples
    --------
    >>> from skics import ClusterWeightedOrdinalRegression, datasets
    >>> visits = datasets.load_pbc_visits().frame
    >>> model = ClusterWeightedOrdinalRegression(formula="stage ~ log_bili")
    >>> model.fit(visits, groups="id").summary().index.tolist()
    ['1|2', '2|3', '3|4', 'log_bili']
    """

    def __init__(
        self,
        *,
        formula: str | None = None,
        nan_policy: str = "raise",
        order: Sequence[Any] | None = None,
        alpha: float = 0.0,
        max_iter: int = 100,
        tol: float = 1e-8,
        weighting: str = "cluster",
        cov_type: str | None = "CR0",
        groups_column: str | int | None = None,
    ) -> None:
        self.formula = formula
        self.nan_policy = nan_policy
        self.order = order
        self.alpha = alpha
        self.max_iter = max_iter
        self.tol = tol
        self.weighting = weighting
        self.cov_type = cov_type
        self.groups_column = groups_column

    score = WeightedModel.score  # not the mixin's, which knows no clusters

    @prediction_docs
    def predict_proba(self, X: Data) -> Array:
        return self._predict("predict_proba", X)

    @prediction_docs
    def predict_log_proba(self, X: Data) -> Array:
        return self._predict("predict_log_proba", X)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.order is not None and (
            np.ndim(self.order) != 1 or pd.Index(self.order).has_duplicates
        ):
            raise ValueError(f"order must list distinct levels, lowest first; got {self.order!r}.")

    def _has_intercept(self) -> None:
        return None

    def _read_y(self, data: Dataset) -> Outcome:
        declared = own_order(data.y, only_ordered=True) if self.order is None else list(self.order)
        if self.order is not None and (codes := getattr(data.coding, "codes", None)):
            declared = [codes[level] for level in self.order if level in codes]
        labels = read_labels(data.y, data.n_rows, fractions=declared is not None)
        order = classes = classes_of(data.membership.select(labels))
        if declared is not None:
            if unknown := [label for label in classes.tolist() if label not in declared]:
                is_recoded = unknown == list(range(len(classes)))
                raise ValueError(
                    f"y has the level {listing(unknown)}, which order lacks. Add it."
                    + _RECODED * is_recoded
                )
            order = classes[np.argsort([declared.index(label) for label in classes.tolist()])]
        shown = " < ".join(map(level_text, order))
        if declared is None and isinstance(classes[0], str | bytes):
            warn(
                f"y is text with no declared order, so it was sorted: {shown}. Pass order=, or an "
                "ordered Categorical.",
                UserWarning,
            )
        codes = pd.Index(order).get_indexer(labels)
        note = f"; the odds of a higher level in {shown}"
        return Outcome(codes, "cumulative logit", classes=classes, order=order, note=note)

    def _wording(self, outcome: Outcome) -> Wording:
        return PROBABILITY

    def _objective(
        self, features: Features, outcome: Outcome, weights: Array, intercept: bool
    ) -> Objective:
        return ProportionalOdds.build(
            features, outcome.values, weights, intercept=True, alpha=self._alpha()
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # on classes that have no order
        return tags
