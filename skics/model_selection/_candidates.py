"""The estimators that are compared, and which of their work they have in common."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Number, Real
from typing import Any, NamedTuple

from sklearn.base import clone
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import Pipeline

from skics._core.messages import listing
from skics._estimators.base import ClusteredEstimator, TakesGroups
from skics._estimators.model import WeightedModel, is_own
from skics._estimators.weighted_calls import parts_of


class Columns(NamedTuple):
    """Whether an estimator chooses its own columns of X, and whether it finds the ids there."""

    has_formula: bool
    has_own_ids: bool


@dataclass(frozen=True)
class Candidate:
    """An unfitted estimator, and the `params` of a grid that made it.

    Attributes
    ----------
    keys : one for each stage of a fit. Two candidates share their work for as long as these are
        equal. The stages are choosing the columns of X, each of a Pipeline's earlier steps, reading
        the data, and posing an objective.
    """

    name: Any
    estimator: Any
    params: dict[str, Any]
    columns: Columns
    keys: tuple[Hashable, ...]

    @classmethod
    def of(cls, name: Any, estimator: Any, params: dict[str, Any], family: int = 0) -> "Candidate":
        """Candidates of one `family` differ only by their `params`."""
        for part in parts_of(estimator):
            if isinstance(part, WeightedModel):
                part._alpha()  # which refuses a negative one
        places, last = stages_of(estimator)
        prefixes = [place.prefix for place in places]
        columns = Columns(has_formula(estimator), _has_own_ids(estimator))
        keys: list[Hashable] = [columns]
        for done in range(1, len(places)):
            own = (k for k in params if not f"{k}__".startswith(tuple(prefixes[done:])))
            keys.append((family, *((k, _token(params[k])) for k in own)))
        if not is_own(last):
            return cls(name, estimator, params, columns, (*keys, _reading_key(last), object()))
        settings = {k: repr(v) for k, v in last.get_params().items() if k not in last._tuning}
        posing = (*settings.items(), last._alpha() > 0)
        return cls(name, estimator, params, columns, (*keys, _reading_key(last), posing))

    @property
    def last_step(self) -> Any:
        return stages_of(self.estimator)[1]


@dataclass(frozen=True)
class Place:
    """Where a step stands in a Pipeline, and the prefix of its parameters."""

    pipeline: Any
    position: int
    prefix: str

    @property
    def step(self) -> Any:
        return self.pipeline.steps[self.position][1]

    def replace(self, step: Any) -> None:
        steps = self.pipeline.steps = list(self.pipeline.steps)
        steps[self.position] = (steps[self.position][0], step)


def stages_of(estimator: Any) -> tuple[list[Place], Any]:
    """Return the places of all the steps of any Pipeline, and the last step itself.

    A subclass of Pipeline may treat its steps in another way, and so is one step.
    """
    places: list[Place] = []
    while type(estimator) is Pipeline:
        prefix = places.pop().prefix if places else ""
        names = [name for name, _ in estimator.steps]
        places += [Place(estimator, at, f"{prefix}{name}__") for at, name in enumerate(names)]
        estimator = places[-1].step
    return places, estimator


def named_candidates(estimators: Any) -> list[Candidate]:
    """Read one estimator, or a dict of them by name."""
    if not isinstance(estimators, Mapping):
        _check_estimator(estimators, "estimators", "an estimator, or a dict of them by name")
        estimators = {type(stages_of(estimators)[1]).__name__: estimators}
    if not estimators:
        raise ValueError("estimators is an empty dict. Pass at least one estimator.")
    for name, estimator in estimators.items():
        _check_estimator(estimator, f"estimators[{name!r}]", "an estimator")
    return [
        Candidate.of(name, clone(estimator), {}, family)
        for family, (name, estimator) in enumerate(estimators.items())
    ]


def grid_candidates(estimator: Any, param_grid: Any) -> list[Candidate]:
    """Return the estimator under each setting of a grid, in the order of `ParameterGrid`."""
    _check_estimator(estimator, "estimator", "an estimator")
    try:
        grid = list(ParameterGrid(param_grid))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"param_grid must be a dict of lists, as in {{'alpha': [0, 1]}}, or a list of such "
            f"dicts. {error}"
        ) from error
    if not grid:
        raise ValueError("param_grid is an empty list. Pass at least one dict of lists.")
    candidates, n_seen = [], Counter[str]()
    for params in grid:
        name = ", ".join(f"{k}={_value_text(v)}" for k, v in params.items()) or "as given"
        n_seen[name] += 1
        name += f" ({n_seen[name]})" * (n_seen[name] > 1)
        candidates.append(Candidate.of(name, _with_params(estimator, params), params))
    return candidates


def has_formula(estimator: Any) -> bool:
    """Tell whether something in an estimator chooses its own columns of X by a formula."""
    return bool(formulas_of(estimator))


def formulas_of(estimator: Any) -> list[Any]:
    """Return the formulas of the models in an estimator, and those of any grid."""
    found = []
    for part in parts_of(estimator):
        if isinstance(part, dict):
            lists = (values for key, values in part.items() if str(key).endswith("formula"))
            found += [formula for values in lists for formula in values]
        elif isinstance(part, TakesGroups):
            found.append(getattr(part, "formula", None))
    return [formula for formula in found if formula is not None]


def _has_own_ids(estimator: Any) -> bool:
    return any(
        isinstance(part, TakesGroups) and part.groups_column is not None
        for part in parts_of(estimator)
    )


def _with_params(estimator: Any, params: dict[str, Any]) -> Any:
    try:
        return clone(estimator).set_params(**clone(params, safe=False))
    except (ValueError, AttributeError) as error:
        known = estimator.get_params()
        if not (unknown := [name for name in params if name not in known]):
            raise
        ends = [name for name in known if name.endswith(f"__{unknown[0]}")]
        raise ValueError(
            f"param_grid has {listing(unknown)}, which is no parameter of the estimator. Use "
            f"{'' if ends else 'one of '}{listing(ends or known, 30)}."
        ) from error


def _check_estimator(estimator: Any, name: str, what: str) -> None:
    is_instance = not isinstance(estimator, type)
    if not (is_instance and hasattr(estimator, "fit") and hasattr(estimator, "get_params")):
        raise ValueError(f"{name} must be an instance of {what}; got {estimator!r}.")


def _reading_key(last: Any) -> Hashable:
    """Return all that decides how a model reads its data."""
    if not isinstance(last, ClusteredEstimator):
        return object()
    settings = [getattr(last, name, None) for name in ("formula", "nan_policy", "groups_column")]
    return type(last), repr(settings), last._has_intercept()


def _token(value: Any) -> Hashable:
    """A grid hands out the same objects again and again, but an array's numbers afresh."""
    return repr(value) if isinstance(value, Number | str) else id(value)


def _value_text(value: Any) -> str:
    if isinstance(value, Real) and not float(value).is_integer():
        return f"{float(value):.4g}"
    return " ".join(str(value).split()).removesuffix(".0" * isinstance(value, Real))
