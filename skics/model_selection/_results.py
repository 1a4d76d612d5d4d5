"""A search's table of results, and the rules that choose a candidate from it."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import rankdata

from skics._core.arrays import Array, nan_where
from skics._core.messages import listing
from skics.model_selection._candidates import Candidate
from skics.model_selection._evaluate import Evaluation
from skics.model_selection._scores import ModelScores

ONE_SE = "one_se"


class Ranking(NamedTuple):
    """One measure of each candidate, and its paired difference from that of the `best`.

    `positions` are those of the candidates among all the scores.
    """

    positions: Array
    scores: Array
    errors: Array
    best: int
    differences: Array
    difference_errors: Array
    difference_df: Array

    @classmethod
    def of(cls, scores: ModelScores, measure: int) -> "Ranking":
        inference = scores._inference
        positions = np.arange(len(scores._values))[measure :: len(scores._measures)]
        values, each = scores._values[positions], scores._each[positions]
        best = int(np.nan_to_num(values, nan=-np.inf).argmax())
        errors = nan_where(values, inference.standard_errors(each - each[best]))
        df = np.full(len(values), np.nan)
        df[errors > 0] = inference.df_rule.each((each - each[best])[errors > 0])
        own_errors = inference.standard_errors(each)
        return cls(positions, values, own_errors, best, values - values[best], errors, df)


def cv_results(
    found: Evaluation, scores: ModelScores, has_several: bool, deciding: int | None
) -> dict[str, Any]:
    """Return the columns that GridSearchCV has, with standard errors and differences."""
    results: dict[str, Any] = {}
    for name, seconds in zip(("fit", "score"), found.seconds.swapaxes(0, 1), strict=True):
        results[f"mean_{name}_time"] = seconds.mean(axis=1)
        results[f"std_{name}_time"] = seconds.std(axis=1)
    params = [candidate.params for candidate in found.candidates]
    for name in dict.fromkeys(name for setting in params for name in setting):
        results[f"param_{name}"] = _column(name, params)
    results["params"] = params
    for number, measure in enumerate(found.measures):
        name, ranking = measure if has_several else "score", Ranking.of(scores, number)
        by_fold = found.fold_scores[:, number]
        results |= {f"split{k}_test_{name}": column for k, column in enumerate(by_fold.T)}
        results[f"mean_test_{name}"] = ranking.scores
        results[f"std_test_{name}"] = by_fold.std(axis=1)
        failures_last = np.nan_to_num(-ranking.scores, nan=np.inf)
        results[f"rank_test_{name}"] = rankdata(failures_last, "min").astype(np.int32)
        for suffix in [f"_{measure}"] * has_several + [""] * (number == deciding):
            results[f"std_error{suffix}"] = ranking.errors
            results[f"difference{suffix}"] = ranking.differences
            results[f"difference_std_error{suffix}"] = ranking.difference_errors
    return results


def deciding_measure(refit: Any, names: list[str], has_several: bool) -> int | None:
    """Return the position of the measure that ranks the candidates, if `refit` leaves one."""
    if isinstance(refit, str) and refit in names:
        return names.index(refit)
    is_flag = isinstance(refit, bool | np.bool_)
    if not (is_flag or callable(refit) or refit == ONE_SE):
        raise ValueError(
            f"refit must be True, False, {ONE_SE!r}, a function or one of the scores "
            f"{listing(names)}; got {refit!r}."
        )
    if not has_several:
        return 0
    if callable(refit) or not refit:
        return None
    raise ValueError(
        f"With several scores, refit={refit!r} does not say which one chooses. Set it to one of "
        f"{listing(names)}, or to False; or pass one score."
    )


def penalties_of(candidates: list[Candidate]) -> Array:
    """Return each candidate's value of the one alpha in the grid."""
    names = {name for one in candidates for name in one.params if name.split("__")[-1] == "alpha"}
    if len(names) != 1:
        raise ValueError(
            f"refit={ONE_SE!r} takes the largest alpha that does nearly as well as the best, but "
            f"param_grid has {listing(sorted(names)) or 'none'}. Give it one alpha, or use "
            "refit=True."
        )
    (name,) = names
    values = [one.estimator.get_params().get(name, 0) for one in candidates]
    return np.array([value if isinstance(value, Real) else np.nan for value in values], float)


def within_one_error(ranking: Ranking, penalties: Array) -> int:
    """Choose the largest penalty within the best score's standard error; then the best of those."""
    margin = np.nan_to_num(ranking.errors[ranking.best])
    near = np.flatnonzero(ranking.differences >= -margin)
    return int(near[np.lexsort([-ranking.scores[near], -penalties[near]])[0]])


def chosen_by(
    rule: Callable[[dict[str, Any]], Any], results: dict[str, Any], found: Evaluation
) -> int:
    """Apply the user's own rule, which must not choose a candidate that has no score."""
    index = rule(results)
    if not isinstance(index, Integral) or not 0 <= int(index) < len(found.candidates):
        raise ValueError(f"refit must return the position of a candidate; got {index!r}.")
    if all((int(index), number) in found.failures for number in range(len(found.measures))):
        raise ValueError(
            f"refit chose {found.candidates[int(index)].name!r}, which failed. Have it pass over "
            "scores that are NaN, as numpy.nanargmax does."
        )
    return int(index)


def _column(name: str, params: list[dict[str, Any]]) -> Any:
    """Return a parameter's values, masked for the candidates that do not set it."""
    given = [setting[name] for setting in params if name in setting]
    is_numeric = all(isinstance(value, Real) for value in given)
    column = np.ma.masked_all(len(params), np.array(given).dtype if is_numeric else object)
    for position, setting in enumerate(params):
        if name in setting:
            column[position] = setting[name]
    return column
