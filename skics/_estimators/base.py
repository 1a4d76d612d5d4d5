"""What all our estimators share: reading X and its ids, fitting all or nothing, and scoring."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted, validate_data

from skics._core.arrays import Array, Data
from skics._core.checks import check_indexes_of_fit, check_option
from skics._core.description import Description
from skics._core.docstrings import shared_docs
from skics._core.messages import listing, warn
from skics._core.storage import Stored
from skics._estimators.leakage import (
    Fingerprint,
    warn_of_features_from_ids,
    warn_of_shared_clusters,
)
from skics._estimators.state import Training, about_model, is_fitted_attribute
from skics._estimators.weighted_calls import inner_estimators, split_pipeline, transformed
from skics._inputs.containers import column_labels, take_rows
from skics._inputs.dataset import (
    Dataset,
    features_table,
    incomplete_rows,
    read_dataset,
)
from skics._inputs.features import check_shape
from skics._inputs.formula.coding import Coding
from skics._inputs.membership import HOW_TO_PASS_GROUPS, warn_if_sizes_stand_alone
from skics._inputs.table import Table
from skics.exceptions import DegenerateDataWarning, MissingGroupsWarning


def leave_groups_to_the_splitter(routing: Any) -> Any:
    """Withdraw the requests for `groups`, for something that reads them from a column of X."""
    for method in (routing.fit, routing.score):
        if "groups" in method.requests:
            method.add_request(param="groups", alias=False)
    return routing


class TakesGroups(Stored, BaseEstimator):
    """An estimator that gets cluster ids by an argument, by routing, or from a column of X."""

    __metadata_request__fit: ClassVar = {"groups": True}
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
        return routing if self.groups_column is None else leave_groups_to_the_splitter(routing)

    def _features(self, X: Data) -> Data:
        """Return new data as any estimator inside takes them."""
        return X


class Given(NamedTuple):
    """The arguments of a fit, read and checked, and the fitted attributes that they alone decide.

    Models that read data alike can all be fitted to one of these.
    """

    data: Dataset
    attributes: dict[str, Any]
    outcome: str | None
    arguments: Mapping[str, Data]


class ClusteredEstimator(TakesGroups, ABC):
    """An estimator whose rows come in clusters."""

    _training: Training
    _description: Description
    _coding: Coding | None = None

    @shared_docs
    def fit(
        self,
        X: Data,
        y: Data = None,
        groups: Data = None,
        *,
        sample_weight: Data = None,
        cluster_size: Data = None,
    ) -> Self:
        """Fit the model. If that fails, the estimator stays as it was.

        Parameters
        ----------
        {data}

        {returns_self}
        """
        self._fit_whole(X, y, groups=groups, sample_weight=sample_weight, cluster_size=cluster_size)
        return self

    @shared_docs
    def score(
        self,
        X: Data,
        y: Data = None,
        groups: Data = None,
        *,
        sample_weight: Data = None,
        cluster_size: Data = None,
    ) -> float:
        """Score predictions, with rows weighted as in the fit.

        Parameters
        ----------
        {data}

        Returns
        -------
        score : float
            Accuracy for a classifier, and R^2 for a regressor.
        """
        return self._score_whole(
            X, y, groups=groups, sample_weight=sample_weight, cluster_size=cluster_size
        )

    @abstractmethod
    def _check_parameters(self) -> None:
        """Raise if a constructor argument is invalid."""

    @abstractmethod
    def _fit(self, data: Dataset) -> Any:
        """Set the fitted attributes. What is returned is for analyses of the fit."""

    @abstractmethod
    def _score(self, data: Dataset, weights: Array) -> float:
        """Score the predictions for some rows."""

    def _check_arguments(self, arguments: Mapping[str, Data]) -> None:
        """Raise if a row argument does not suit the estimator as it is set up."""

    def _has_intercept(self) -> bool | None:
        """Tell a formula whether an intercept is wanted; None if the model has its own."""
        return bool(getattr(self, "fit_intercept", True))

    def _alpha(self) -> float:
        """Return the ridge penalty of our own model, once it is checked."""
        return 0.0

    def _fit_whole(self, X: Data, y: Data, **arguments: Data) -> Any:
        self._check_parameters()
        return self._fit_to(self._read(X, y, arguments))

    def _read(self, X: Data, y: Data, arguments: Mapping[str, Data]) -> Given:
        self._check_arguments(arguments)
        nan_policy, formula = getattr(self, "nan_policy", "raise"), getattr(self, "formula", None)
        check_option("nan_policy", nan_policy, ("raise", "omit"))
        table, position, ids_label, coding = Table(X), None, None, None
        if self.groups_column is not None:
            position = table.find(self.groups_column, "groups_column")
            ids_label = table.labels[position] if table.labels else None
            warn_of_features_from_ids(ids_label, table.labels)
        check_shape(table, position)
        check_one_source_of_ids(position, arguments)
        if formula is not None:
            taken = [ids_label, *(value for value in arguments.values() if isinstance(value, str))]
            coding = Coding.of(formula, table, taken, self._has_intercept())
        weighting = getattr(self, "weighting", "cluster")
        data = read_dataset(
            table,
            y,
            arguments,
            position=position,
            coding=coding,
            nan_policy=nan_policy,
            weighting=weighting,
            has_classes=coding is not None and is_classifier(self),
        )
        membership = data.membership
        if membership.has_ids:
            warn_if_sizes_stand_alone(membership.clusters.codes, membership.amounts, weighting)

        draft = BaseEstimator()  # for scikit-learn to write the features' names to
        draft._coding = coding
        fingerprint = (*Fingerprint.of(data),) if membership.has_ids else None
        draft._training = Training(membership.has_ids, position, ids_label, nan_policy, fingerprint)
        if coding is not None:
            draft.columns_in_ = np.array(table.labels, dtype=object)
        if coding is None and type(X) is np.ndarray:  # which has no names to look for
            draft.n_features_in_ = X.shape[1] - (position is not None)
        elif coding is None and (names := _plain_names(table, position)) is not None:
            draft.feature_names_in_, draft.n_features_in_ = (
                np.array(names, dtype=object),
                len(names),
            )
        elif coding is None:
            validate_data(draft, _header(table, position), skip_check_array=True)
        else:
            draft.feature_names_in_ = np.array(coding.names, dtype=object)
            draft.n_features_in_ = len(draft.feature_names_in_)
        draft.n_clusters_, draft.cluster_sizes_ = membership.clusters.count, membership.sizes
        draft.n_omitted_ = data.n_omitted
        return Given(data, dict(vars(draft)), outcome_name(y, coding), arguments)

    def _fit_to(self, given: Given, **options: Any) -> Any:
        """Fit all or nothing; `options` go to `_fit`."""
        draft = object.__new__(type(self))
        parameters = {k: v for k, v in vars(self).items() if not is_fitted_attribute(k)}
        draft.__dict__ = parameters | given.attributes
        details = draft._fit(given.data, **options)
        draft._description = draft._describe(given.data, given.outcome, given.arguments)
        if not given.data.membership.has_ids:
            warn(
                f"{type(self).__name__}.fit got no cluster ids, so each row is its own cluster: "
                f"nothing is weighted and the standard errors ignore clustering. "
                f"{HOW_TO_PASS_GROUPS}",
                MissingGroupsWarning,
            )
        self.__dict__ = draft.__dict__
        return details

    def _describe(
        self, data: Dataset, outcome: str | None, arguments: Mapping[str, Data]
    ) -> Description:
        weighting = getattr(self, "weighting", "cluster")
        return data.membership.describe(
            type(self).__name__,
            weighting,
            outcome=outcome,
            arguments=tuple(k for k, v in arguments.items() if v is not None and k != "groups"),
            alpha=self._alpha(),
            **({} if weighting == "first" else {"n_rows": data.n_counted}),
            **about_model(data.coding, vars(self)),
        )

    def _score_whole(self, X: Data, y: Data, **arguments: Data) -> float:
        self._check_arguments(arguments)
        table = Table(X)
        data, weighting = read_as_fitted(self, table, y, arguments), self._description.weighting
        membership = data.membership
        if self._training.has_ids and not membership.has_ids:
            warn_of_ids_left_out(arguments, weighting)
        check_one_source_of_ids(self._ids_position(table), arguments)
        self._check_split(data)
        return self._score(data, membership.all_weights(weighting, data.n_rows))

    def _check_split(self, data: Dataset) -> None:
        if self._training.fingerprint is not None and data.membership.has_ids:
            warn_of_shared_clusters(Fingerprint(*self._training.fingerprint), data)

    def _ids_position(self, table: Table) -> int | None:
        """Return where new data hold the ids, if they do."""
        position, label = self._training.ids_position, self._training.ids_label
        if position is None or len(table.shape) != 2:
            return None
        if (labels := table.labels) is not None and isinstance(label, str):
            return labels.index(label) if label in labels else None
        is_as_wide = self._coding is not None or table.shape[1] == self.n_features_in_ + 1
        return position if is_as_wide and position < table.shape[1] else None

    def _check_new(self, table: Table) -> int | None:
        """Check new data against the columns seen in fit, and return the ids' position."""
        check_is_fitted(self)
        position = self._ids_position(table)
        check_shape(table, position if self._coding is None else None)
        names = getattr(self, "feature_names_in_", None)
        if names is None:
            n_features = table.shape[1] - (position is not None)
            is_as_fitted = type(table.native) is np.ndarray and n_features == self.n_features_in_
        else:
            is_as_fitted = self._coding is not None or [*names] == _plain_names(table, position)
        if not is_as_fitted:
            validate_data(self, _header(table, position), skip_check_array=True, reset=False)
        return position

    def _on_new_rows(self, X: Data, compute: Callable[[Data, int | None], Array]) -> Array:
        """Apply a function of a table of features and the ids' position to the complete rows."""
        table = Table(X)
        position, coding = self._check_new(table), self._coding
        missing = np.zeros(table.shape[0], dtype=bool)
        if self._training.nan_policy == "omit":
            missing = incomplete_rows(table, position, coding)
        if missing.any() and not missing.all():
            table = Table(take_rows(table.native, np.flatnonzero(~missing)))
        values = compute(*features_table(table, position, coding))
        return _with_gaps(values, missing) if missing.any() else values

    def _feature_names(self) -> list[str]:
        if hasattr(self, "feature_names_in_"):
            return self.feature_names_in_.tolist()
        return [f"x{position}" for position in range(self.n_features_in_)]

    def __sklearn_is_fitted__(self) -> bool:
        return "_training" in vars(self)


def read_as_fitted(
    estimator: ClusteredEstimator, table: Table, y: Data, arguments: Mapping[str, Data]
) -> Dataset:
    """Read new rows and their outcomes, as a fitted estimator would to score them."""
    position = estimator._check_new(table)
    # In scikit-learn it is usual to weight a fit, say to balance its classes, and not its score.
    warn_of_arguments_left_out(
        estimator,
        {**arguments, "sample_weight": 1},
        estimator._description.weighting,
        " In scikit-learn's searches, turn on metadata routing and request them with "
        "set_score_request.",
    )
    coding, nan_policy = estimator._coding, estimator._training.nan_policy
    return read_dataset(
        table,
        y,
        arguments,
        position=position,
        coding=coding,
        nan_policy=nan_policy,
        weighting=estimator._description.weighting,
    )


def warn_of_arguments_left_out(
    fitted: Any, arguments: Mapping[str, Data], weighting: str, advice: str = ""
) -> None:
    """Warn if a call that scores or refits a model lacks a row argument that its fit had."""
    if lacking := fitted._description.arguments_left_out(dict(arguments), weighting):
        warn(
            f"The model was fitted with {listing(lacking)}, which this call lacks, so the result "
            f"answers another question. Pass the same arguments here.{advice}",
            UserWarning,
        )


def warn_of_ids_left_out(arguments: Mapping[str, Data], weighting: str) -> None:
    """Warn of a score that lacks the ids which its fit had, if that changes its weights."""
    # Weights without ids are the way to score through tools that pass nothing else.
    is_weighted = any(arguments.get(k) is not None for k in ("sample_weight", "cluster_size"))
    if not is_weighted and weighting != "observation":
        warn(
            "score got no cluster ids, though fit did, so all rows count equally. "
            + HOW_TO_PASS_GROUPS,
            MissingGroupsWarning,
        )


def check_one_source_of_ids(position: int | None, arguments: Mapping[str, Data]) -> None:
    if position is not None and arguments.get("groups") is not None:
        raise ValueError(
            "Both groups and groups_column were given, and they might disagree. Use one."
        )


def outcome_name(y: Data, coding: Coding | None) -> str | None:
    """Return what a report calls the outcome, if it has a name."""
    if coding is not None and coding.outcomes:
        return ", ".join(text for text, _ in coding.outcomes)
    names = column_labels(y) or [getattr(y, "name", None)]
    return ", ".join(name for name in names if isinstance(name, str)) or None


def _with_gaps(values: Array, missing: Array) -> Array:
    """Put NaN in the places of the rows that were omitted."""
    count = f"{missing.sum()} row(s) of X have missing values, first at position {missing.argmax()}"
    if values.dtype.kind != "f":
        raise ValueError(f"{count}, and a label cannot be NaN. Drop them, or use predict_proba.")
    warn(f"{count}, so their results are NaN.", DegenerateDataWarning)
    padded = np.full((len(missing), *values.shape[1:]), np.nan)
    padded[~missing] = values
    return padded


def _plain_names(table: Table, position: int | None) -> list[Any] | None:
    """Return the features' names if they are distinct text, which needs no further checks."""
    names = [label for at, label in enumerate(table.labels or []) if at != position]
    return names if {*map(type, names)} == {str} and len({*names}) == len(names) else None


def _header(table: Table, position: int | None) -> Data:
    """Return something with the features' names and number, without copying the rows."""
    if position is None and (table.labels is None or isinstance(table.native, pd.DataFrame)):
        return table.native
    if table.labels is None:
        return np.empty((1, table.shape[1] - 1))
    names = [label for at, label in enumerate(table.labels) if at != position]
    return pd.DataFrame(np.empty((1, len(names))), columns=pd.Index(names, dtype=object))


def read_to_judge(
    estimator: Any, X: Data, y: Data, arguments: Mapping[str, Data], is_score: bool = False
) -> Dataset:
    """Read the rows on which to judge any fitted estimator; by our rules if it ends in ours."""
    features = X
    *_, final = inner_estimators(estimator)
    if not isinstance(final, ClusteredEstimator):
        return read_dataset(Table(X), y, arguments)
    if final is not estimator:  # as a step may drop the index
        check_indexes_of_fit(X, y, arguments)
    for last in inner_estimators(estimator):
        if isinstance(last, Pipeline):
            features = transformed(split_pipeline(last)[0], features)
        elif isinstance(last, TakesGroups):
            features = last._features(features)
    data = read_as_fitted(final, Table(features), y, arguments)
    if is_score:
        final._check_split(data)
    return data
