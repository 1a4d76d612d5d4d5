"""What all our estimators share: reading X and its ids, fitting all or nothing, and scoring."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from skics._core.arrays import Array, Data
from skics._core.docstrings import shared_docs
from skics._core.messages import warn
from skics._estimators.state import Training, from_plain, is_fitted_attribute, to_plain
from skics._inputs.dataset import Dataset
from skics._inputs.features import check_shape
from skics._inputs.membership import (
    HOW_TO_PASS_GROUPS,
    read_membership,
    warn_if_ids_are_permuted,
    warn_if_ids_are_selected,
)
from skics._inputs.tables import as_table, column_labels, find_groups_column
from skics.exceptions import MissingGroupsWarning


def leave_groups_to_the_splitter(routing: Any) -> Any:
    """Withdraw the requests for `groups`, for something that reads them from a column of X."""
    for method in (routing.fit, routing.score):
        if "groups" in method.requests:
            method.add_request(param="groups", alias=False)
    return routing


class ClusteredEstimator(BaseEstimator, ABC):
    """An estimator whose rows come in clusters."""

    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__score: ClassVar = {"groups": True}

    groups_column: str | int | None
    _training: Training

    @shared_docs
    def fit(
        self, X: Data, y: Data = None, groups: Data = None, *, sample_weight: Data = None
    ) -> Self:
        """Fit the model. If that fails, the estimator stays as it was.

        Parameters
        ----------
        {data}

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._fit_whole(X, y, groups=groups, sample_weight=sample_weight)
        return self

    @shared_docs
    def score(
        self, X: Data, y: Data = None, groups: Data = None, *, sample_weight: Data = None
    ) -> float:
        """Score predictions, with rows weighted as in the fit.

        Parameters
        ----------
        {data}

        Returns
        -------
        score : float
            Accuracy for a classifier, D^2 for a Poisson model, and otherwise R^2.
        """
        return self._score_whole(X, y, groups=groups, sample_weight=sample_weight)

    def get_metadata_routing(self) -> Any:
        """Return the metadata that ``fit`` and ``score`` request.

        Returns
        -------
        routing : MetadataRequest
            It requests ``groups``, unless ``groups_column`` is set: routed ids are then left to
            the splitter.
        """
        routing = super().get_metadata_routing()
        return routing if self.groups_column is None else leave_groups_to_the_splitter(routing)

    @abstractmethod
    def _check_parameters(self) -> None:
        """Raise if a constructor argument is invalid."""

    @abstractmethod
    def _fit(self, data: Dataset) -> Any:
        """Set the fitted attributes. What is returned is for analyses of the fit."""

    @abstractmethod
    def _score(self, data: Dataset, weights: Array) -> float:
        """Score the predictions for some rows."""

    def _fit_whole(self, X: Data, y: Data, **arguments: Data) -> Any:
        self._check_parameters()
        table, position = as_table(X), None
        if self.groups_column is not None:
            warn_if_ids_are_selected()
            position = find_groups_column(table, self.groups_column)
        check_shape(table, position)
        data = Dataset(table, position, y, read_membership(table, y, position, **arguments))
        labels, membership = column_labels(table), data.membership

        draft = object.__new__(type(self))
        draft.__dict__ = {k: v for k, v in vars(self).items() if not is_fitted_attribute(k)}
        draft._training = Training(
            has_ids=membership.has_ids,
            weighting=getattr(self, "weighting", "cluster"),
            ids_position=position,
            ids_label=None if position is None or labels is None else labels[position],
        )
        validate_data(draft, _header(table, position), skip_check_array=True)
        draft.n_clusters_, draft.cluster_sizes_ = (
            membership.clusters.count,
            membership.clusters.sizes,
        )
        details = draft._fit(data)
        if not membership.has_ids:
            warn(
                f"{type(self).__name__}.fit got no cluster ids, so each row is its own cluster: "
                f"nothing is weighted and the errors ignore clustering. {HOW_TO_PASS_GROUPS}",
                MissingGroupsWarning,
            )
        self.__dict__ = draft.__dict__
        return details

    def _score_whole(self, X: Data, y: Data, **arguments: Data) -> float:
        data, weighting = read_as_fitted(self, X, y, **arguments), self._training.weighting
        # Weights without ids are the way to score through tools that pass nothing else.
        is_unweighted = all(value is None for value in arguments.values()) and data.position is None
        if self._training.has_ids and is_unweighted and weighting != "observation":
            warn(
                "score got no cluster ids, though fit did, so all rows count equally. "
                + HOW_TO_PASS_GROUPS,
                MissingGroupsWarning,
            )
        if data.position is not None:
            warn_if_ids_are_permuted()
        return self._score(data, data.membership.all_weights(weighting, data.n_rows))

    def _ids_position(self, table: Data) -> int | None:
        """Return where new data hold the ids, if they do."""
        position, label = self._training.ids_position, self._training.ids_label
        if position is None or len(table.shape) != 2:
            return None
        labels = column_labels(table)
        if labels is not None and isinstance(label, str):
            return labels.index(label) if label in labels else None
        return position if table.shape[1] == self.n_features_in_ + 1 else None

    def _new_table(self, X: Data) -> tuple[Data, int | None]:
        """Check new data against the columns seen in fit."""
        check_is_fitted(self)
        table = as_table(X)
        position = self._ids_position(table)
        check_shape(table, position)
        validate_data(self, _header(table, position), skip_check_array=True, reset=False)
        return table, position

    def _feature_names(self) -> list[str]:
        if hasattr(self, "feature_names_in_"):
            return self.feature_names_in_.tolist()
        return [f"x{position}" for position in range(self.n_features_in_)]

    def __sklearn_is_fitted__(self) -> bool:
        return "_training" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        return to_plain(self.__dict__)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self.__dict__.update(from_plain(stored))


def read_as_fitted(estimator: ClusteredEstimator, X: Data, y: Data, **arguments: Data) -> Dataset:
    """Read new rows and their outcomes, as a fitted estimator would to score them."""
    table, position = estimator._new_table(X)
    return Dataset(table, position, y, read_membership(table, y, position, **arguments))


def _header(table: Data, position: int | None) -> Data:
    """Return something with the features' names and number, without copying the rows."""
    labels = column_labels(table)
    if labels is None:
        return table if position is None else np.empty((1, table.shape[1] - 1))
    if position is None and isinstance(table, pd.DataFrame):
        return table
    names = [label for at, label in enumerate(labels) if at != position]
    return pd.DataFrame(np.empty((1, len(names))), columns=pd.Index(names, dtype=object))
