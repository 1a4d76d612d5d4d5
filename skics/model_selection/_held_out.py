"""The rows on which candidates are scored, and one candidate's predictions for them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data
from skics._core.clusters import Clusters
from skics._inference.influences import ratios
from skics._inputs.causes import Causes
from skics._inputs.containers import as_array, take_entries
from skics._inputs.dataset import Dataset
from skics._inputs.features import DROP_OR_IMPUTE
from skics._inputs.numeric import check_present, narrowed
from skics._inputs.outcomes import read_outcome
from skics._inputs.survival import read_survival


class Predictions(NamedTuple):
    """A fitted estimator, the held-out X as it takes that, and what its methods give, by name."""

    estimator: Any
    X: Data
    of: Callable[[str], Array]

    @property
    def classes(self) -> Array:
        return self.estimator.classes_


@dataclass(frozen=True)
class HeldOut:
    """The rows of some clusters that have any weight in a score.

    Attributes
    ----------
    origin : the position of each among the rows of X.
    codes : its cluster, among all those of the data.
    extras : as in `Dataset`.
    """

    origin: Array
    codes: Array
    y: Data
    weights: Array
    extras: dict[str, Data]

    @classmethod
    def of(cls, data: Dataset, weighting: str) -> Self:
        """Return all the rows of some data."""
        members = data.membership
        codes = np.zeros(data.n_rows, dtype=np.intp)
        codes[members.select(np.arange(data.n_rows))] = members.clusters.codes
        weights = members.all_weights(weighting, data.n_rows)
        whole = cls(data.matching(np.arange(data.n_given)), codes, data.y, weights, data.extras)
        return whole._take(np.flatnonzero(weights))

    def of_clusters(self, is_chosen: Array) -> Self:
        """Return the rows of some of the data's clusters."""
        return self._take(np.flatnonzero(is_chosen[self.codes]))

    def _take(self, rows: Array) -> Self:
        def taken(values: Data) -> Data:
            if values is None:
                return None
            values = take_entries(values, rows)
            return narrowed(values) if isinstance(values, np.ndarray) else values

        extras = {name: taken(values) for name, values in self.extras.items()}
        return type(self)(
            self.origin[rows], self.codes[rows], taken(self.y), self.weights[rows], extras
        )

    @cached_property
    def clusters(self) -> Clusters:
        return Clusters(self.codes)

    @cached_property
    def cluster_weights(self) -> Array:
        return self.clusters.sum(self.weights)

    @property
    def is_weighted(self) -> bool:
        return bool(np.ptp(self.weights))

    def cluster_sums(self, values: Array) -> Array:
        """Return each cluster's weighted sums of (n, k) values."""
        return np.column_stack([self.clusters.sum(self.weights * column) for column in values.T])

    @cached_property
    def numbers(self) -> Array:
        """The (n, outcomes) outcomes of a regression."""
        return read_outcome(self.y, len(self.codes), several=True).reshape(len(self.codes), -1)

    @cached_property
    def labels(self) -> Array:
        """The (n, outcomes) outcomes of a classification."""
        labels = narrowed(as_array(self.y)).reshape(len(self.codes), -1)
        check_present(labels.ravel(), "y", DROP_OR_IMPUTE)
        return labels

    def positions_among(self, classes: Array) -> Array:
        """Return the position of each row's label; -1 for one that is not among them."""
        return pd.Index(classes).get_indexer(self.labels.reshape(len(self.codes)))

    def survival(self, causes: Causes | None) -> Array:
        """Return the table of a `Survival`."""
        return read_survival(self.y, len(self.codes), **self.extras, causes=causes).table

    @cached_property
    def variance(self) -> tuple[Array, Array]:
        """Each outcome's variance, which is NaN if it is constant, and the influences on that."""
        deviations = self.numbers - np.average(self.numbers, axis=0, weights=self.weights)
        variance, influences = ratios(
            self.cluster_sums(deviations**2), self.cluster_weights[:, None]
        )
        return np.where(np.ptp(self.numbers, axis=0) > 0, variance, np.nan), influences
