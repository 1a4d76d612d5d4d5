"""The keywords that every statistic takes, with the meaning that they have for the models."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Required, TypedDict, TypeVar, cast

from skics._core.arrays import Data
from skics._core.docstrings import shared_docs
from skics._inputs.table import Table

Function = TypeVar("Function", bound=Callable[..., Any])
_DEFAULTS = {
    "data": None,
    "weighting": "cluster",
    "sample_weight": None,
    "cluster_size": None,
    "nan_policy": "raise",
}


class Clustering(TypedDict, total=False):
    """The keywords of a statistic that has a `data` of its own."""

    groups: Required[Data]
    weighting: str
    sample_weight: Data
    cluster_size: Data
    nan_policy: str


class Common(Clustering, total=False):
    """A statistic ends its signature in ``**common: Unpack[Common]``, and finds them all there."""

    data: Data


def statistic(weighting: str = "cluster") -> Callable[[Function], Function]:
    """Spell out a function's common keywords, in its signature and its docstring."""

    def decorate(function: Function) -> Function:
        signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        *own, _ = signature.parameters.values()
        defaults = _DEFAULTS | {"weighting": weighting}
        defaults = {k: v for k, v in defaults.items() if k not in signature.parameters}
        more = [inspect.Parameter(name, keyword, default=v) for name, v in defaults.items()]
        signature = signature.replace(
            parameters=[*own, inspect.Parameter("groups", keyword), *more]
        )
        known = frozenset(signature.parameters)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if "groups" not in kwargs or not known.issuperset(kwargs):
                signature.bind(*args, **kwargs)  # raises the usual TypeError
            return function(*args, **defaults | kwargs)

        vars(call)["__signature__"] = signature
        return cast(Function, shared_docs(call))

    return decorate


def looked_up(common: Common, **own: Data) -> dict[str, Data]:
    """Return a call's own row arguments and the common ones that it got, with names as columns."""
    given = own | {"groups": common["groups"]}
    given |= {k: v for k in ("sample_weight", "cluster_size") if (v := common.get(k)) is not None}
    if (data := common.get("data")) is None:
        for argument, value in given.items():
            if isinstance(value, str):
                raise ValueError(
                    f"{argument}={value!r} is a name, so pass its data frame as data=. Pass "
                    "the column itself otherwise."
                )
        return given
    table = Table(data, "data")
    if table.labels is None:
        raise ValueError(f"data must be a data frame, with names; got {type(data).__name__}.")
    return {argument: _column(table, value, argument) for argument, value in given.items()}


def _column(table: Table, value: Data, argument: str) -> Data:
    if isinstance(value, str):
        # With the frame's index, so that it is checked against any other column that is passed.
        column = table.column(value, argument).rename(value)
        return column.set_axis(table.native.index) if hasattr(table.native, "iloc") else column
    return table.listed(value, argument)


def refuse_weights(common: Clustering, method: str, remedy: str) -> None:
    """Refuse any weights but one over the cluster's number of rows."""
    for name in ("weighting", "sample_weight", "cluster_size"):
        value = common.get(name)
        if value is not None and not (isinstance(value, str) and value == _DEFAULTS[name]):
            raise ValueError(
                f"{method} is defined for plain cluster weights only, so leave out {name}. {remedy}"
            )
