"""Read `cv`, and check that its splits can score every candidate on new clusters."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import PredefinedSplit

from skics._core.arrays import Array
from skics._core.checks import check_count
from skics._core.messages import listing
from skics.model_selection._candidates import Candidate
from skics.model_selection._folds import ClusterKFold
from skics.model_selection._study import Study, classes_among

_TRAINING, _HELD_OUT = 1, 2


class Split(NamedTuple):
    """The positions of a study's training rows, and which of its clusters are held out."""

    train: Array
    is_held_out: Array


def read_splits(cv: Any, study: Study, candidates: list[Candidate]) -> list[Split]:
    """Return the splits of whole clusters, each of whose training rows have every level."""
    factors = {
        text: (codes[study.truth.counted_rows], levels)
        for text, (codes, levels) in study.factors.items()
    }
    if (classes := classes_among(study, candidates)) is not None:
        factors[study.outcome or "y"] = classes
    clusters, splits = study.truth.membership.clusters, []
    for train, test in _positions(cv, study):
        sides = np.zeros(study.rows.n_rows, dtype=np.int8)
        sides[train] = _TRAINING
        sides[test] |= _HELD_OUT
        sides = sides[study.truth.counted_rows]
        is_held_out = clusters.sum(sides & _HELD_OUT) > 0
        if (is_cut := is_held_out[clusters.codes] & (sides != _HELD_OUT)).any():
            raise ValueError(
                f"cv cuts through {len(np.unique(clusters.codes[is_cut]))} cluster(s), so its "
                "scores would be too good for new clusters. Use an integer, or ClusterKFold."
            )
        for name, (codes, levels) in factors.items():
            check_levels(name, levels, codes[sides == _HELD_OUT], codes[sides == _TRAINING])
        if is_held_out.any():  # or else none of its rows count
            splits.append(Split(train, is_held_out))
    if not splits:
        raise ValueError("cv gives no split that holds out any rows. A generator serves only once.")
    return splits


def _positions(cv: Any, study: Study) -> Iterable[tuple[Array, Array]]:
    """Yield the training and the held-out rows, among those that are used."""
    cv = 5 if cv is None else cv
    if isinstance(cv, Integral):
        check_count("cv", cv, 2)
        cv = ClusterKFold(int(cv))
    if isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise ValueError(f"cv must be an integer, a splitter or a list of splits; got {cv!r}.")
    rows = study.rows
    if hasattr(cv, "split") and not isinstance(cv, PredefinedSplit):
        groups = rows.arguments.get("groups", np.arange(rows.n_rows))
        groups = groups if isinstance(cv, ClusterKFold) else np.asarray(groups)
        return cv.split(rows.table.native, rows.outcome, groups)
    # These were written for all the given rows.
    renumbered = np.where(study.is_used, np.cumsum(study.is_used) - 1, -1)
    listed = (
        [renumbered[side] for side in split]
        for split in (cv.split() if hasattr(cv, "split") else cv)
    )
    return ((train[train >= 0], test[test >= 0]) for train, test in listed)


def check_levels(name: str, levels: Any, held_out: Array, training: Array) -> None:
    """Refuse a level whose code is among the held-out rows, but in no training row."""
    n_levels = len(levels) + 1  # the first counts missing values, which others will refuse
    is_held_out, is_fitted = (
        np.bincount(one + 1, None, n_levels)[1:] > 0 for one in (held_out, training)
    )
    if (is_lacking := is_held_out & ~is_fitted).any():
        raise ValueError(
            f"The level {listing(levels[is_lacking].tolist())} of {name} is in so few clusters "
            "that a training fold lacks it, so those rows could not be predicted. Merge rare "
            "levels, or drop their rows. For a rare outcome that two clusters or more have, use "
            "cv=ClusterKFold(stratify=True)."
        )
