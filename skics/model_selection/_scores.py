"""Cross-validated scores as estimates, with the clusters or the folds as the independent units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from skics._core.arrays import Array, nan_where
from skics._core.description import Description
from skics._core.docstrings import public, shared_docs
from skics._core.skewness import imbalance, skewness_of
from skics._estimates.estimates import Estimates, check_size
from skics._estimates.levels import Level, Role, product_index
from skics._estimates.results import TestResult
from skics._inference.advice import warn_about
from skics._inference.concerns import Evidence
from skics._inference.df_rules import Fixed, Satterthwaite
from skics._inference.engine import Inference, inference_on_means
from skics._inference.influences import InfluenceCovariance
from skics._inference.judging import Reported
from skics._inference.scales import IDENTITY
from skics.model_selection._evaluate import Evaluation
from skics.model_selection._measures import MeanLoss, Measure

_TITLES = {
    "r2": "R²",
    "roc_auc": "Area under the ROC curve",
    "neg_mean_poisson_deviance": "Mean Poisson deviance",
    "neg_mean_gamma_deviance": "Mean Gamma deviance",
}
_FOR_A_LONG_TAIL = (
    "Differences between models are less affected. If the loss is squared error, absolute error "
    "has a shorter tail"
)


@shared_docs
@public("skics.model_selection")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ModelScores(Estimates):
    """The outcome of ``compare_models``: ``skics.Estimates`` of cross-validated scores.

    ``estimate``, ``summary`` and ``contrast`` keep scikit-learn's signs, so that higher is better.
    ``report`` and ``plot`` show an error as a positive number.

    Attributes
    ----------
    quantity : str
        The name of the score, or "score" if there are several.
    n_clusters : int
        The number of clusters that were scored.

    Notes
    -----
    With :math:`L_i` the mean held-out loss of cluster :math:`i`, a score is the mean of the
    :math:`L_i`, and a contrast is a paired :math:`t` test. A score that is no mean of losses is the
    mean of the :math:`K` folds' scores. If those have variance :math:`s^2`, the mean has
    :math:`s^2 / K`, on :math:`K - 1` degrees of freedom, however many the repeats.

    References
    ----------
    {bayle_2020}

    Examples
    --------
    >>> import skics
    >>> pups = skics.datasets.load_rat_pups().frame
    >>> model = skics.ClusterWeightedHuberRegressor(formula="weight ~ sex")
    >>> skics.model_selection.compare_models(model, pups, groups="litter").quantity
    'neg_mean_absolute_error'
    """

    _is_by_fold: Array
    _skewness: Array
    _signs: Array

    @property
    def cov(self) -> pd.DataFrame:
        """Their covariance; NaN between a mean loss and a score whose units are the folds."""
        return super().cov.mask(self._is_by_fold != self._is_by_fold[:, None])

    @property
    def _measures(self) -> list[str]:
        return self._description.options["scoring"]

    def _as_shown(self) -> Self:
        """Return errors as positive numbers, under their usual names.

        Nothing compares two measures, so the covariances that are read stay as they are.
        """
        signs = np.resize(self._signs, len(self._values))
        titles = [title_of(name) for name in self._measures]
        models, *others = self._levels
        return replace(
            self,
            quantity="Score" if others else titles[0],
            _values=signs * self._values,
            _levels=[models, *(level._replace(values=titles) for level in others)],
        )

    def _warn_of_own(self, weights: Array) -> None:
        is_alone = weights[np.count_nonzero(weights, axis=1) == 1].any(axis=0)
        names = product_index(self._levels)[is_alone].tolist()
        evidence = Evidence(names, long_tail=self._skewness[is_alone], subject="The loss")
        warn_about(evidence, remedy=_FOR_A_LONG_TAIL)

    def _test(self, hypothesis: str, matrix: Array, scale: str) -> TestResult:
        if self._is_by_fold.any() and not self._is_by_fold.all():
            raise ValueError(
                "A mean loss and a score whose units are the folds have no joint test. Call "
                "compare_models with one kind of scoring."
            )
        return super()._test(hypothesis, matrix, scale)

    def _reported(self, is_ratio: bool) -> Reported:
        remedy = (
            "Use more folds, such as ten" if self._is_by_fold.any() else "Give the estimates alone"
        )
        return super()._reported(is_ratio)._replace(remedy=remedy)

    def _pooled_kind(self, parts: Sequence[Self]) -> tuple[type[Estimates], dict[str, Any]]:
        return ModelScores, {k: getattr(self, k) for k in ("_is_by_fold", "_skewness", "_signs")}


def _signs(measures: dict[str, Measure]) -> Array:
    """Return what turns each score into the number that a report shows."""
    are_errors = [one.is_error or str(name).startswith("neg_") for name, one in measures.items()]
    return np.where(are_errors, -1.0, 1.0)


def title_of(name: str) -> str:
    """Return what a report calls that number."""
    words = str(name).removeprefix("neg_").replace("_", " ")
    return _TITLES.get(name, words[:1].upper() + words[1:])


def scores_of(found: Evaluation, has_several: bool) -> ModelScores:
    """Return the scores, candidate after candidate. `has_several` gives the measures a level."""
    is_scored = found.times_held_out > 0
    rows, times = found.rows.of_clusters(is_scored), found.times_held_out[is_scored]
    measures, shape = [*found.measures.values()], found.fold_scores.shape[:2]
    check_size(shape, len(times), "Compare fewer candidates.")
    values, skewness = np.full(shape, np.nan), np.zeros(shape)
    influences = np.zeros((len(times), *shape))
    for candidate, number in np.ndindex(shape):
        if (key := (candidate, number)) in found.failures:
            continue
        if not isinstance(measure := measures[number], MeanLoss):
            values[key] = found.fold_scores[key].mean()
            continue
        values[key], own = measure.on_clusters(found.sums[key][is_scored] / times[:, None], rows)
        influences[:, candidate, number] = own
        skewness[key] = skewness_of(own / rows.cluster_weights) * imbalance(rows.cluster_weights)

    is_by_fold = np.resize([not isinstance(one, MeanLoss) for one in measures], values.size)
    inference = _inference(
        nan_where(values, influences).reshape(len(times), -1),
        rows.cluster_weights,
        np.where(is_by_fold[:, None], found.fold_scores.reshape(values.size, -1), 0).T,
        is_by_fold,
        n_folds=found.fold_scores.shape[2] / times.mean(),
    )
    levels = [Level("model", [one.name for one in found.candidates], Role.COMPARED)]
    levels += [Level("measure", [*found.measures], Role.REPEAT)] * has_several
    return ModelScores._of(
        "score" if has_several else next(iter(found.measures)),
        values.ravel(),
        inference,
        levels,
        IDENTITY,
        _describe(found, len(times), is_by_fold),
        title="Cross-validated scores",
        facts=_facts(found, times),
        why_missing=_why_missing(found),
        _is_by_fold=is_by_fold,
        _skewness=skewness.ravel(),
        _signs=_signs(found.measures),
    )


def _inference(
    influences: Array, cluster_weights: Array, fold_scores: Array, is_by_fold: Array, n_folds: float
) -> Inference[InfluenceCovariance]:
    """Apply CR2 to the (clusters, n) influences on mean losses, and add the (splits, n) others.

    The mean of K independent folds' scores has the variance s^2 / K, on K - 1 df. Repeats reuse
    the clusters, so they refine s^2 but leave K, which is `n_folds`, as it is.
    """
    parts = np.broadcast_to(cluster_weights[:, None], influences.shape)
    of_clusters = inference_on_means(influences, parts, "CR2")
    if not is_by_fold.any():
        return of_clusters
    n_splits = len(fold_scores)
    has_spread = n_splits > 1 and n_folds > 1
    scale = (n_folds * (n_splits - 1)) ** -0.5 if has_spread else np.where(is_by_fold, np.nan, 0)
    of_folds = InfluenceCovariance.of((fold_scores - fold_scores.mean(axis=0)) * scale)
    covariance = InfluenceCovariance(
        np.vstack([of_clusters.covariance.factor, of_folds.factor]),
        of_clusters.covariance.is_missing | of_folds.is_missing,
    )
    rule = cast(Satterthwaite, of_clusters.df_rule)
    most = Fixed(np.where(is_by_fold, n_folds - 1, rule.most.df))
    return replace(of_clusters, covariance=covariance, df_rule=replace(rule, most=most))


def _why_missing(found: Evaluation) -> str:
    if found.failures:
        return "the candidate failed, as a warning said when it was fitted"
    return "too little was held out, or the outcome is constant"


def _describe(found: Evaluation, n_clusters: int, is_by_fold: Array) -> Description:
    kinds = ["between folds" if one else "CR2" for one in dict.fromkeys(is_by_fold.tolist())]
    return found.study.truth.membership.describe(
        "compare_models",
        found.weighting,
        outcome=found.study.outcome,
        arguments=tuple(name for name in found.study.rows.arguments if name != "groups"),
        options={"scoring": [*found.measures]},
        cov_type=", and ".join(kinds),
        n_clusters=n_clusters,
    )


def _facts(found: Evaluation, times_held_out: Array) -> dict[str, str]:
    n_omitted = np.count_nonzero(~found.study.is_used)
    splits = f"{found.fold_scores.shape[2]:,}, of whole clusters"
    if n_never := len(found.times_held_out) - len(times_held_out):
        splits += f"; {n_never:,} more clusters were only fitted"
    if times_held_out.max() > 1:
        splits += f"; a scored cluster was held out {times_held_out.mean():.3g} times"
    rows = f"{found.study.truth.n_counted:,} used, {n_omitted:,} omitted for missing values"
    fits = "each has its own weighting; the lines below describe the scores"
    facts = {"Rows": rows, "Splits": splits, "Fits": fits}
    for measure in found.measures.values():
        if isinstance(measure, MeanLoss) and measure.quantile is not None:
            facts["Quantile"] = f"{measure.quantile:g}"
    return facts
