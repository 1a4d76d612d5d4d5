"""Predict each cluster's treatment and outcomes from fits to the other clusters."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier

from skics._core.arrays import Array
from skics._core.messages import listing
from skics._inputs.containers import with_constant
from skics._inputs.ids import factorize
from skics.effects._causal.observed import Observed
from skics.effects._causal.propensity import Propensity, naming_the_propensity
from skics.model_selection._candidates import Candidate
from skics.model_selection._path import fit_whole
from skics.model_selection._rows import Rows, copied
from skics.model_selection._splits import Split, check_levels, read_splits
from skics.model_selection._study import Study, read_study


class CrossFitted(NamedTuple):
    """The (arms, n) `probabilities` and `predictions`, and the number of splits behind them."""

    probabilities: Array
    predictions: Array
    n_splits: int


def cross_fit(
    study: Study, outcome: Candidate, propensity: Propensity, observed: Observed, cv: Any
) -> CrossFitted:
    """Fit both models in each split. Under repeated folds, a row's predictions are averaged."""
    roles = observed.roles
    arms = factorize(roles.rows.table.series(roles.treatment))[0]
    # A splitter stratifies by the arms, and listed splits were written for all the given rows.
    is_used = np.bincount(roles.origin[study.is_used], minlength=roles.n_given) > 0
    by_arm = replace(study, rows=replace(study.rows, y=arms), is_used=is_used)
    splits, codes = read_splits(cv, by_arm, []), observed.clusters.codes
    times_held_out = np.sum([split.is_held_out for split in splits], axis=0)
    if not times_held_out.all():
        raise ValueError(
            f"cv never holds out {np.count_nonzero(times_held_out == 0)} cluster(s), which then "
            "have no predictions. Use an integer, or ClusterKFold."
        )
    treatment = Candidate.of("propensity", propensity.model, {})
    with naming_the_propensity():
        factors = read_study([treatment], propensity.rows, "cluster").factors
    sides = [_sides(split, study, observed) for split in splits]
    for train, test in sides:
        _check_arms(observed, train)
        for name, (levels_of_rows, levels) in factors.items():
            check_levels(name, levels, levels_of_rows[test], levels_of_rows[train])

    probabilities, predictions = np.zeros((2, *observed.got.shape))
    for split, (train, test) in zip(splits, sides, strict=True):
        with naming_the_propensity():
            fitted = fit_whole(treatment, propensity.rows.take(train))
            found = fitted.predict_proba(copied(propensity.rows.take(test).table.native))
        probabilities[:, test] += found.T[propensity.order_in(fitted.classes_)]
        fitted = _fit_outcome(outcome, study.rows.take(split.train), observed)
        held_out = study.rows.take(observed.rows[test])
        predictions[:, test] += _under_each_arm(fitted, held_out, observed)
    n_each = times_held_out[codes]
    return CrossFitted(probabilities / n_each, predictions / n_each, len(splits))


def _fit_outcome(outcome: Candidate, rows: Rows, observed: Observed) -> Any:
    try:
        return fit_whole(outcome, rows)
    except ValueError as error:
        if "could not convert string" not in str(error):
            raise
        raise ValueError(
            f"estimator needs numbers, but X holds text: {error}. Put a OneHotEncoder for such "
            f"columns, {observed.arms.name!r} included, before it in a Pipeline."
        ) from error


def _sides(split: Split, study: Study, observed: Observed) -> tuple[Array, Array]:
    """Return the positions of the training rows and the held-out rows, among those that count."""
    is_training = np.bincount(split.train, minlength=study.rows.n_rows) > 0
    is_held_out = split.is_held_out[observed.clusters.codes]
    return np.flatnonzero(is_training[observed.rows]), np.flatnonzero(is_held_out)


def _check_arms(observed: Observed, train: Array) -> None:
    arms = observed.arms
    if lacking := [arms.labels[at] for at in np.flatnonzero(~observed.got[:, train].any(axis=1))]:
        raise ValueError(
            f"The arm {listing(lacking)} of treatment={arms.name!r} is in so few clusters that one "
            "fold holds them all, and its fits would lack the arm. Pass "
            "cv=ClusterKFold(stratify=True)."
        )


def _under_each_arm(fitted: Any, rows: Rows, observed: Observed) -> Array:
    """Return the (arms, rows) predicted means, had all of some rows got each treatment."""
    X, position, means = rows.table.native, observed.roles.seen_treatment, []
    for arm in observed.arms.labels:
        table = copied(with_constant(X, position, arm))
        if is_classifier(fitted):
            means.append(fitted.predict_proba(table)[:, 1])
        else:
            means.append(np.ravel(fitted.predict(table)))
    return np.array(means, dtype=float)
