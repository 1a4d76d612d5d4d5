"""A grid search whose scores count each cluster equally, and have standard errors."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import MetaEstimatorMixin
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from skics._core.arrays import Array, Data
from skics._core.checks import check_option
from skics._core.clusters import WEIGHTINGS
from skics._core.docstrings import public, shared_docs
from skics._core.messages import undefined, warn
from skics._core.storage import storable
from skics._display.report import Report
from skics._estimators.base import (
    ClusteredEstimator,
    TakesGroups,
    check_one_source_of_ids,
    read_to_judge,
    warn_of_arguments_left_out,
    warn_of_ids_left_out,
)
from skics._estimators.leakage import Fingerprint, warn_of_shared_clusters
from skics._estimators.methods import only_if, predicting
from skics._estimators.state import is_fitted_attribute
from skics._estimators.weighted_calls import (
    adopt_tags,
    final_step,
    inner_estimators,
    parts_of,
    split_pipeline,
    transformed,
)
from skics._inputs.containers import take_columns, take_rows
from skics._inputs.dataset import Dataset, read_dataset
from skics._inputs.membership import HOW_TO_PASS_GROUPS
from skics._inputs.table import Table
from skics._resampling.parallel import check_parallel
from skics.exceptions import MissingGroupsWarning
from skics.model_selection._candidates import Candidate, grid_candidates
from skics.model_selection._compare import as_one_analysis, has_several
from skics.model_selection._evaluate import Evaluation, evaluate
from skics.model_selection._held_out import HeldOut, Predictions
from skics.model_selection._measures import read_measures
from skics.model_selection._path import fit_whole
from skics.model_selection._results import (
    ONE_SE,
    Ranking,
    chosen_by,
    cv_results,
    deciding_measure,
    penalties_of,
    within_one_error,
)
from skics.model_selection._rows import Rows
from skics.model_selection._scores import scores_of
from skics.model_selection._splits import read_splits
from skics.model_selection._standings import Standings
from skics.model_selection._study import has_own_rules, read_study


@storable("hidden columns")
class _Hidden(NamedTuple):
    """The columns of X that the best estimator does not see, among `n_columns`."""

    positions: list[int]
    labels: list[Any] | None
    n_columns: int

    def removed_from(self, X: Data) -> Data:
        """Return new data without those of the columns that they have."""
        if not self.positions or len((table := Table(X)).shape) != 2:
            return X
        if self.labels is not None and table.labels is not None:
            is_hidden = [label in self.labels for label in table.labels]
        else:
            is_whole = table.shape[1] == self.n_columns
            is_hidden = [is_whole and at in self.positions for at in range(table.shape[1])]
        return take_columns(table.native, [at for at, flag in enumerate(is_hidden) if not flag])


def _best_has(name: str, in_last_step: bool = False) -> Callable[[Any], bool]:
    def check(search: Any) -> bool:
        search._check_refit(name)
        best = getattr(search, "best_estimator_", search.estimator)
        return hasattr(final_step(best)[1] if in_last_step else best, name)

    return check


def _delegated(name: str) -> Callable[..., Array]:
    return only_if(_best_has(name))(predicting(name))


def _attribute(name: str) -> Any:
    def value(search: Any) -> Any:
        return getattr(search.best_estimator_, name)

    return property(value, doc=f"The best estimator's ``{name}``.")


@public("skics.model_selection")
@shared_docs
class ClusterSearchCV(MetaEstimatorMixin, TakesGroups):
    """Search a grid of parameters, by the cross-validated scores of ``compare_models``.

    It needs no metadata routing. The best score is optimistic, as it was chosen for being high.
    For an honest one, pass the search itself to ``compare_models``.

    Parameters
    ----------
    estimator : estimator
        One of ours, one of scikit-learn's, or a Pipeline.
    param_grid : dict of lists, or list of such dicts
        The settings to try, as in ``GridSearchCV``. A candidate that fails gets NaN and a warning.
    {selection_options}
    refit : bool, "one_se", str or callable, default=True
        Whether to fit the chosen candidate to all the rows. "one_se" chooses the largest ``alpha``
        that scores within one standard error of the best. With several scores, name the one that
        chooses. A function takes ``cv_results_``, and returns a candidate's position.
    verbose : int, default=0
        Show a progress bar if above 0.
    {groups_column}

    Attributes
    ----------
    best_estimator_ : estimator
        The chosen candidate, fitted to all the rows; unless ``refit=False``.
    best_params_ : dict
        Its setting.
    best_index_ : int
        Its position in ``cv_results_``.
    best_score_ : float
        Its cross-validated score; unless ``refit`` is a function.
    cv_results_ : dict of ndarray of shape (n_candidates,)
        As in ``GridSearchCV``, though the ``mean_test_score`` of a loss is over clusters and not
        over folds. It also has ``std_error``, and the ``difference`` from the highest score with
        its ``difference_std_error``. With several scores, each of these also ends in their names.
    scores_ : ModelScores
        The result of ``compare_models`` for the candidates.
    n_splits_ : int
        The number of splits.
    refit_time_ : float
        The seconds that fitting ``best_estimator_`` took.

    See Also
    --------
    skics.model_selection.compare_models : Cross-validated scores with standard errors.
    skics.model_selection.ClusterKFold : Folds with equally many clusters.

    Notes
    -----
    In each fold, the steps of a Pipeline that the grid leaves alone are fitted once. Our own models
    also share their design matrix, start from a neighbour's solution and compute no covariance. The
    scores are those of separate fits, to the solver's tolerance.

    References
    ----------
    {bayle_2020}

    Examples
    --------
    >>> import skics
    >>> visits = skics.datasets.load_pbc_visits().frame
    >>> model = skics.ClusterWeightedHuberRegressor(formula="bili ~ age + albumin")
    >>> search = skics.model_selection.ClusterSearchCV(model, {"c": [0.5, 1.345, 3]})
    >>> search.fit(visits, groups="id").best_params_
    {'c': 0.5}
    """

    _hidden: _Hidden
    _deciding: int | None
    _fingerprint: tuple[Array, int] | None

    def __init__(
        self,
        estimator: Any,
        param_grid: Any,
        *,
        scoring: Any = None,
        cv: Any = 5,
        weighting: str = "cluster",
        refit: Any = True,
        n_jobs: int | None = None,
        verbose: int = 0,
        groups_column: str | int | None = None,
    ) -> None:
        self.estimator = estimator
        self.param_grid = param_grid
        self.scoring = scoring
        self.cv = cv
        self.weighting = weighting
        self.refit = refit
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.groups_column = groups_column

    @shared_docs
    def fit(
        self,
        X: Data,
        y: Data = None,
        groups: Data = None,
        *,
        sample_weight: Data = None,
        cluster_size: Data = None,
        trials: Data = None,
        exposure: Data = None,
        entry: Data = None,
        members: Data = None,
        strata: Data = None,
        censoring_by: Data = None,
    ) -> Self:
        """Score every candidate, and fit the chosen one. If that fails, the search stays as it was.

        Parameters
        ----------
        {selection_data}
        {row_arguments}

        {returns_self}
        """
        check_parallel(self.n_jobs, self.verbose)
        check_option("weighting", self.weighting, WEIGHTINGS)
        check_one_source_of_ids(None if self.groups_column is None else 0, {"groups": groups})
        arguments = {
            "groups": groups,
            "sample_weight": sample_weight,
            "cluster_size": cluster_size,
            "trials": trials,
            "exposure": exposure,
            "entry": entry,
            "members": members,
            "strata": strata,
            "censoring_by": censoring_by,
        }
        draft = object.__new__(type(self))
        draft.__dict__ = {k: v for k, v in vars(self).items() if not is_fitted_attribute(k)}
        with as_one_analysis():
            draft._search(Rows.read(X, y, arguments, self.groups_column))
        self.__dict__ = draft.__dict__
        return self

    @only_if(lambda search: search._check_refit("score"))
    @shared_docs
    def score(
        self,
        X: Data,
        y: Data = None,
        groups: Data = None,
        *,
        sample_weight: Data = None,
        cluster_size: Data = None,
        trials: Data = None,
        exposure: Data = None,
        entry: Data = None,
        members: Data = None,
        strata: Data = None,
        censoring_by: Data = None,
    ) -> float:
        """Score the best estimator on other rows, by the search's own score and weighting.

        Parameters
        ----------
        {selection_data}
        {row_arguments}

        Returns
        -------
        score : float
            With scikit-learn's sign, so that higher is better.
        """
        check_is_fitted(self)
        arguments = {
            "groups": groups,
            "sample_weight": sample_weight,
            "cluster_size": cluster_size,
            "trials": trials,
            "exposure": exposure,
            "entry": entry,
            "members": members,
            "strata": strata,
            "censoring_by": censoring_by,
        }
        with as_one_analysis():
            data, features = self._read_to_score(X, y, arguments)
            rows, best = HeldOut.of(data, self.weighting), self.best_estimator_
            features = take_rows(Table(features).native, rows.origin)
            candidate = Candidate.of("best", best, {})
            scoring = self.scoring or self.scores_._measures[0]
            measure = [*read_measures(scoring, [candidate], y).values()][self._deciding or 0]
            predictions = Predictions(best, features, lambda name: getattr(best, name)(features))
            if np.isnan(score := measure.on_fold(predictions, rows)[0]):
                undefined("the outcome of these rows is constant, or has no events", "The score")
        return score

    predict = _delegated("predict")
    predict_proba = _delegated("predict_proba")
    predict_log_proba = _delegated("predict_log_proba")
    decision_function = _delegated("decision_function")
    score_samples = _delegated("score_samples")
    transform = _delegated("transform")

    @only_if(_best_has("predict_survival", in_last_step=True))
    def predict_survival(self, X: Data, times: Data, *, strata: Data = None) -> Array:
        """Return each row's probability of having no event up to each time, by the best model.

        Parameters
        ----------
        X, times, strata
            As for ``ClusterWeightedCoxRegression.predict_survival``.

        Returns
        -------
        survival : ndarray of shape (n_samples, n_times)
            The exponential of minus the cumulative hazard.
        """
        return self._predict_at_times("predict_survival", X, times, strata)

    @only_if(_best_has("predict_incidence", in_last_step=True))
    def predict_incidence(self, X: Data, times: Data, *, strata: Data = None) -> Array:
        """Return each row's probability of the event of interest by each time, by the best model.

        Parameters
        ----------
        X, times, strata
            As for ``ClusterWeightedFineGrayRegression.predict_incidence``.

        Returns
        -------
        incidence : ndarray of shape (n_samples, n_times)
            The cumulative incidence.
        """
        return self._predict_at_times("predict_incidence", X, times, strata)

    def _predict_at_times(self, method: str, X: Data, times: Data, strata: Data) -> Array:
        if isinstance(strata, str):
            strata = Table(X).column(strata, "strata").array
        check_is_fitted(self)
        preprocessing, model = split_pipeline(self.best_estimator_)  # a Pipeline lacks the method
        features = transformed(preprocessing, self._features(X))
        return getattr(model, method)(features, times, strata=strata)

    classes_ = _attribute("classes_")
    n_features_in_ = _attribute("n_features_in_")
    feature_names_in_ = _attribute("feature_names_in_")

    @shared_docs
    def report(
        self, confidence_level: float = 0.95, *, labels: Mapping[Any, str] | None = None
    ) -> Report:
        """Tabulate each candidate's score, and its paired difference from the best, with intervals.

        An error is shown as a positive number. Of several scores, this shows the one that ``refit``
        names, or else the first; ``scores_.report()`` shows all.

        Parameters
        ----------
        {confidence_level}
        labels : dict, default=None
            The text to show for candidates, by their names in ``scores_``.

        Returns
        -------
        report : Report
            It prints, shows in a notebook, and goes to ``save_table``.
        """
        standings = self._standings(confidence_level, labels)
        rule = ", the largest alpha within one standard error of the best" * (self.refit == ONE_SE)
        return standings.report(self.scores_._all_facts(), getattr(self, "best_index_", None), rule)

    @shared_docs
    def plot(
        self,
        ax: Any = None,
        *,
        confidence_level: float = 0.95,
        labels: Mapping[Any, str] | None = None,
        **style: Any,
    ) -> Any:
        """Draw what ``report`` tabulates. A difference is read against the line of the best score.

        Parameters
        ----------
        {ax}
        {confidence_level}
        labels : dict, default=None
            The text to show for candidates, by their names in ``scores_``.
        **style
            Passed to matplotlib, such as ``color``.

        Returns
        -------
        ax : matplotlib Axes
            Where it was drawn.
        """
        standings = self._standings(confidence_level, labels)
        return standings.plot(ax, getattr(self, "best_index_", None), style)

    def _standings(self, level: float, labels: Mapping[Any, str] | None) -> Standings:
        check_is_fitted(self)
        return Standings.of(self.scores_, self._deciding or 0, level, labels)

    def _search(self, given: Rows) -> None:
        candidates, is_named = (
            grid_candidates(self.estimator, self.param_grid),
            has_several(self.scoring),
        )
        measures = read_measures(self.scoring, candidates, given.y)
        self._deciding = deciding_measure(self.refit, [*measures], is_named)
        penalties = penalties_of(candidates) if self.refit == ONE_SE else None
        study = read_study(candidates, given, self.weighting)
        splits = read_splits(self.cv, study, candidates)
        has_ids = study.truth.membership.has_ids
        if not has_ids:
            warn(
                "ClusterSearchCV.fit got no cluster ids, so each row is its own cluster: the folds "
                f"cut through any real ones, and nothing is weighted. {HOW_TO_PASS_GROUPS}",
                MissingGroupsWarning,
            )

        found = evaluate(
            study, candidates, measures, splits, self.weighting, self.n_jobs, self.verbose
        )
        self.scores_, self.n_splits_ = scores_of(found, is_named), len(splits)
        self.cv_results_ = cv_results(found, self.scores_, is_named, self._deciding)
        self._fingerprint = (*Fingerprint.of(study.truth),) if has_ids else None
        self._choose(found, penalties)
        if self.refit:
            self._refit(candidates[self.best_index_], given, found)

    def _choose(self, found: Evaluation, penalties: Array | None) -> None:
        if callable(self.refit):
            self.best_index_ = chosen_by(self.refit, self.cv_results_, found)
        elif self._deciding is None:
            return
        else:
            ranking = Ranking.of(self.scores_, self._deciding)
            if np.isnan(ranking.scores).all():
                raise ValueError(
                    f"No candidate has a score for {[*found.measures][self._deciding]!r}, so none "
                    "is best. Check that y varies, or choose another scoring."
                )
            self.best_index_ = ranking.best
            if penalties is not None:
                self.best_index_ = within_one_error(ranking, penalties)
            self.best_score_ = float(ranking.scores[self.best_index_])
        self.best_params_ = found.candidates[self.best_index_].params

    def _refit(self, best: Candidate, given: Rows, found: Evaluation) -> None:
        rows, start = found.study.rows, time.perf_counter()
        omits = any(
            getattr(part, "nan_policy", None) == "omit" for part in parts_of(best.estimator)
        )
        if omits and given.suffice_for(best):  # it may use rows that another candidate could not
            rows = given.like(rows)
        self.best_estimator_ = fit_whole(best, rows)
        *_, final = inner_estimators(self.best_estimator_)
        if omits and isinstance(final, ClusteredEstimator):
            self._fingerprint = final._training.fingerprint
        self.refit_time_ = time.perf_counter() - start
        positions, labels = rows.hidden_from(best), rows.table.labels
        names = None if labels is None else [labels[position] for position in positions]
        self._hidden = _Hidden(positions, names, rows.table.shape[1])

    def _read_to_score(self, X: Data, y: Data, arguments: dict[str, Data]) -> tuple[Dataset, Data]:
        """Return the outcomes and weights of new rows, and X as the best estimator takes it."""
        features, column = self._features(X), self.groups_column
        if arguments["groups"] is not None or not self._has_ids_column(Table(X)):
            column = None
        given = Rows.read(X, y, arguments, column).arguments
        if has_own_rules(self.best_estimator_):
            data = read_to_judge(self.best_estimator_, features, y, given)
        else:
            data = read_dataset(Table(features), y, given)
            warn_of_arguments_left_out(self.scores_, {**given, "sample_weight": 1}, self.weighting)
        if self._fingerprint is None:
            return data, features
        if data.membership.has_ids:
            warn_of_shared_clusters(Fingerprint(*self._fingerprint), data)
        else:
            warn_of_ids_left_out(given, self.weighting)
        return data, features

    def _has_ids_column(self, table: Table) -> bool:
        if isinstance(self.groups_column, str):
            return table.has(self.groups_column)
        return self.groups_column is not None and table.shape[1:] == (self._hidden.n_columns,)

    def _features(self, X: Data) -> Data:
        """Return new data as the best estimator takes them."""
        return self._hidden.removed_from(X)

    def _predict(self, method: str, X: Data, **keywords: Any) -> Data:
        check_is_fitted(self)
        return getattr(self.best_estimator_, method)(self._features(X), **keywords)

    def _check_refit(self, name: str) -> bool:
        if not self.refit:
            raise AttributeError(f"{name} needs a fitted best estimator. Use refit=True.")
        return True

    def __sklearn_is_fitted__(self) -> bool:
        return "scores_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = adopt_tags(super().__sklearn_tags__(), self.estimator)
        tags.transformer_tags = get_tags(self.estimator).transformer_tags
        if tags.regressor_tags is not None:
            tags.regressor_tags.poor_score = True  # as its score need not be R^2
        return tags
