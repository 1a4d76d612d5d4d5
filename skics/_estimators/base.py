"""What all our estimators share: reading X and its ids, fitting all or nothing, and scoring."""

import copy
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.validation import check_is_fitted, validate_data

from skics._core.arrays import Array, Data
from skics._core.features import Features, check_shape, read_features
from skics._core.messages import warn
from skics._core.tables import as_table, column_labels, find_groups_column
from skics._docstrings import shared_docs
from skics._estimators.inputs import (
    HOW_TO_PASS_GROUPS,
    Membership,
    read_labels,
    read_membership,
    read_outcome,
    warn_if_ids_are_permuted,
    warn_if_ids_are_selected,
)
from skics.exceptions import MissingGroupsWarning

# Pickles carry this number, so that a later layout of the fitted state can convert this one.
FORMAT_VERSION = 1


class GroupsConsumer(BaseEstimator):
    """Something that asks scikit-learn's router for `groups`, unless it reads them from X."""

    __metadata_request__score: ClassVar = {"groups": True}

    groups_column: str | int | None

    def get_metadata_routing(self) -> Any:
        """Return the metadata that ``fit`` and ``score`` request.

        Returns
        -------
        routing : MetadataRequest
            It requests ``groups``, unless ``groups_column`` is set: routed ids are then left to
            the splitter.
        """
        routing = super().get_metadata_routing()
        if self.groups_column is not None:
            for method in (routing.fit, routing.score):
                if "groups" in method.requests:
                    method.add_request(param="groups", alias=False)
        return routing


class ClusteredEstimator(GroupsConsumer, ABC):
    """An estimator whose rows come in clusters.

    ``_fitted`` holds all private fitted state, as plain values and arrays.
    """

    __metadata_request__fit: ClassVar = {"groups": True}

    _fitted: dict[str, Any]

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
        self._fit_whole(X, y, groups, sample_weight)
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
        table, position = self._new_table(X)
        membership = read_membership(table, y, groups, sample_weight, position)
        weighting = self._fitted["weighting"]
        # Weights without ids are the way to score through tools that pass nothing else.
        is_unweighted = not membership.has_ids and sample_weight is None
        if self._fitted["has_ids"] and is_unweighted and weighting != "observation":
            warn(
                "score got no cluster ids, though fit did, so all rows count equally. "
                + HOW_TO_PASS_GROUPS,
                MissingGroupsWarning,
            )
        if position is not None:
            warn_if_ids_are_permuted()
        return self._score(X, y, membership.all_weights(weighting, table.shape[0]))

    def _score(self, X: Data, y: Data, weights: Array) -> float:
        predicted = self.predict(X)
        if is_classifier(self):
            labels = read_labels(y, len(predicted))
            return float(accuracy_score(labels, predicted, sample_weight=weights))
        return self._regression_score(read_outcome(y, len(predicted), True), predicted, weights)

    @abstractmethod
    def _check_parameters(self) -> None:
        """Raise if a constructor argument is invalid."""

    @abstractmethod
    def _fit(self, table: Data, y: Data, membership: Membership) -> Any:
        """Set the fitted attributes. What is returned is for diagnostics."""

    def _regression_score(self, y: Array, predicted: Array, weights: Array) -> float:
        return float(r2_score(y, predicted, sample_weight=weights))

    def _fit_whole(self, X: Data, y: Data, groups: Data, sample_weight: Data) -> Any:
        self._check_parameters()
        table = as_table(X)
        position = None
        if self.groups_column is not None:
            warn_if_ids_are_selected()
            position = find_groups_column(table, self.groups_column)
        check_shape(table, position)
        membership = read_membership(table, y, groups, sample_weight, position)
        labels = column_labels(table)

        draft = copy.copy(self)
        draft.__dict__ = {k: v for k, v in vars(self).items() if not k.endswith("_")}
        draft._fitted = {
            "format": FORMAT_VERSION,
            "has_ids": membership.has_ids,
            "weighting": "cluster",
            "ids_position": position,
            "ids_label": None if position is None or labels is None else labels[position],
        }
        validate_data(draft, _header(table, position), skip_check_array=True)
        draft.n_clusters_ = membership.clusters.count
        draft.cluster_sizes_ = membership.clusters.sizes
        details = draft._fit(table, y, membership)
        if not membership.has_ids:
            warn(
                f"{type(self).__name__}.fit got no cluster ids, so each row is its own cluster: "
                f"nothing is weighted and the errors ignore clustering. {HOW_TO_PASS_GROUPS}",
                MissingGroupsWarning,
            )
        self.__dict__ = draft.__dict__
        return details

    def _ids_position(self, table: Data) -> int | None:
        """Return where new data hold the ids, if they do."""
        position, label = self._fitted["ids_position"], self._fitted["ids_label"]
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

    def _new_features(self, X: Data) -> Features:
        # The resampler hands its averaged model features that it has checked already.
        return X if isinstance(X, Features) else read_features(*self._new_table(X))

    def _feature_names(self) -> list[str]:
        if hasattr(self, "feature_names_in_"):
            return self.feature_names_in_.tolist()
        return [f"x{position}" for position in range(self.n_features_in_)]

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)


def _header(table: Data, position: int | None) -> Data:
    """Return something with the features' names and number, without copying the rows."""
    labels = column_labels(table)
    if labels is None:
        return table if position is None else np.empty((1, table.shape[1] - 1))
    if position is None and isinstance(table, pd.DataFrame):
        return table
    names = [label for at, label in enumerate(labels) if at != position]
    return pd.DataFrame(np.empty((1, len(names))), columns=pd.Index(names, dtype=object))
