"""What was observed of the rows that count: their outcomes, arms, subgroups and weights."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

from skics._core.arrays import Array
from skics._core.clusters import Clusters
from skics._core.messages import listing
from skics._estimators.linear import ClusterWeightedLinearRegression
from skics._estimators.logistic import ClusterWeightedLogisticRegression
from skics._estimators.model import WeightedModel
from skics._estimators.poisson import ClusterWeightedPoissonRegressor
from skics._estimators.weighted_calls import final_step
from skics._estimators.wording import Wording
from skics._inputs.containers import as_array, as_table, take_columns, take_rows
from skics._inputs.dataset import Dataset
from skics._inputs.formula.operands import plain_levels
from skics._inputs.ids import encode
from skics._inputs.membership import Membership
from skics._inputs.numeric import narrowed
from skics._inputs.outcomes import read_outcome
from skics._inputs.sample import Factor
from skics._inputs.table import Table
from skics.effects._causal.models import FOR_CLASSES, Models
from skics.effects._causal.roles import Roles
from skics.effects._setting import MOST_VALUES, Column

_OMIT = "Drop those rows, or pass nan_policy='omit'."
_IN_NO_SUBGROUP = "Drop those rows, or pass nan_policy='omit' to keep them in the fits alone."


@dataclass(frozen=True)
class Observed:
    """The n rows that count. Under `trials`, a given row is one of events and one of the rest.

    Attributes
    ----------
    rows : (n,) their positions among the rows of `roles`.
    weights : (n,) w, with which both models are fitted.
    y : (n,) the outcome as numbers: 1 for the second of two `classes`, and a rate under exposure.
    subgroups : one for all, unless they were asked for. A row that is in none has the code -1.
    """

    roles: Roles
    membership: Membership
    rows: Array
    weights: Array
    y: Array
    classes: tuple[Any, ...] | None
    wording: Wording
    arms: Factor
    subgroups: Factor

    @classmethod
    def of(cls, data: Dataset, roles: Roles, models: Models) -> Self:
        """Take the outcome and the clusters from a reading of the rows of `roles`."""
        membership, rows, reader = data.membership, data.counted_rows, _reader(data, models.outcome)
        outcome = reader._read_y(data)
        if outcome.link == "multinomial":
            raise ValueError(
                "estimator must be a model of the outcome's mean, but the outcome has "
                f"{len(np.asarray(outcome.classes))} classes. {FOR_CLASSES}"
            )
        table = roles.rows.table
        arms = _factor(Column(table, roles.treatment, "treatment"), rows, _OMIT)
        _check_arms(arms, membership.clusters)
        subgroups = Factor("", np.zeros(len(rows), dtype=np.intp), (None,))
        if roles.within is not None:
            remedy = _IN_NO_SUBGROUP if models.nan_policy == "raise" else None
            subgroups = _factor(Column(table, roles.within, "within"), rows, remedy)
        y = membership.select(outcome.values)
        return cls(
            roles=roles,
            membership=membership,
            rows=rows,
            weights=membership.weights(models.weighting),
            y=read_outcome(y, len(y), several=False),
            classes=None if outcome.classes is None else tuple(plain_levels(outcome.classes)),
            wording=reader._wording(outcome),
            arms=arms,
            subgroups=subgroups,
        )

    @property
    def clusters(self) -> Clusters:
        return self.membership.clusters

    @cached_property
    def got(self) -> Array:
        """(arms, n) whether each row got each treatment."""
        return self.arms.codes == np.arange(len(self.arms.labels))[:, None]

    @cached_property
    def are_all_rows(self) -> bool:
        """Whether these are the rows of `roles`, in their order."""
        return np.array_equal(self.rows, np.arange(self.roles.rows.n_rows))

    def columns(self, positions: list[int]) -> Table:
        """Return these rows of some columns of X."""
        some = take_columns(self.roles.rows.table.native, positions)
        return Table(some if self.are_all_rows else take_rows(some, self.rows))

    def by_cluster(self, values: Array) -> Array:
        """Add up (n,) values, into (clusters, subgroups)."""
        n_cells = len(self.subgroups.labels) + 1
        sums = np.bincount(self._cells, values, self.clusters.count * n_cells)
        return sums.reshape(-1, n_cells)[:, 1:]

    def lined_up(self, values: Array, fill: float) -> Array:
        """Put (n, ...) values in the places of the user's rows."""
        result = np.full((self.roles.n_given, *values.shape[1:]), fill)
        result[self.roles.origin[self.rows]] = values
        return result

    @cached_property
    def _cells(self) -> Array:
        return self.clusters.codes * (len(self.subgroups.labels) + 1) + self.subgroups.codes + 1


def under_weighting(data: Dataset, weighting: str) -> Dataset:
    """Keep only the rows that have weight, as a model's fit does."""
    return replace(data, membership=data.membership.first_rows()) if weighting == "first" else data


def _reader(data: Dataset, estimator: Any) -> WeightedModel:
    """Return a model of ours that would read and name the outcome as this analysis does."""
    if isinstance(last := final_step(estimator)[1], WeightedModel):
        return last
    if "exposure" in data.membership.amounts:
        return ClusterWeightedPoissonRegressor()
    if data.y is not None and (_are_labels(data) or (estimator and is_classifier(estimator))):
        return ClusterWeightedLogisticRegression()
    return ClusterWeightedLinearRegression()


def _are_labels(data: Dataset) -> bool:
    """Tell whether an outcome is 0 and 1, or two words."""
    distinct = narrowed(pd.unique(data.membership.select(as_array(as_table(data.y))).ravel()))
    return len(distinct) == 2 and (distinct.dtype.kind in "OU" or {*distinct.tolist()} == {0, 1})


def _factor(column: Column, rows: Array, missing_remedy: str | None) -> Factor:
    values = column.table.series(column.position).take(rows)
    codes, labels = encode(values, column.argument, missing_remedy, are_levels=True)
    is_declared = isinstance(values.dtype, pd.CategoricalDtype)
    if len(labels) > MOST_VALUES and labels.dtype.kind in "iufmM" and not is_declared:
        for_doses = " For the mean at each dose, use adjusted_means with values=."
        raise ValueError(
            f"{column.argument}={column.name!r} has {len(labels):,} distinct numbers. Cut it into "
            "bands, or if they are labels make it a Categorical."
            + for_doses
            * (column.argument == "treatment")
        )
    return Factor(column.name, codes, tuple(pd.Index(labels).tolist()))


def _check_arms(arms: Factor, clusters: Clusters) -> None:
    if len(arms.labels) < 2:
        raise ValueError(
            f"treatment={arms.name!r} has only the value {listing(arms.labels)} in the rows that "
            "count. Keep rows from at least two arms."
        )
    some_cluster = Clusters(arms.codes).one_of_each(clusters.codes)
    n_elsewhere = np.bincount(arms.codes, clusters.codes != some_cluster[arms.codes])
    if alone := [arms.labels[at] for at in np.flatnonzero(n_elsewhere == 0)]:
        raise ValueError(
            f"The arm {listing(alone)} of treatment={arms.name!r} is in one cluster only, so its "
            "effect cannot be told from that cluster's. Merge it with a like arm, or drop its rows."
        )
