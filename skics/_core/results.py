"""What all results share: the confidence interval, and the table of estimates with their tests."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Array, nan_where
from skics._core.distributions import critical_value, pvalue_of
from skics._core.docstrings import public

ALTERNATIVES = ("two-sided", "less", "greater")
# The key in a frame's `attrs` which says that its standard errors are those of logarithms.
LOG_ERRORS = "skics standard errors are on the log scale"


def plain(value: Any) -> Any:
    """Return a 0-d value as a float, and any other as it is."""
    return float(value) if np.ndim(value) == 0 else value


def describe_fields(title: str, fields: dict[str, Any]) -> str:
    """Return a result's printed form, without the fields that are None."""

    def show(value: Any) -> str:
        if isinstance(value, str | int):
            return repr(value)
        if isinstance(value, tuple):
            return f"({', '.join(map(show, value))})"
        formatter = "{:.4g}".format
        return np.array2string(
            np.asarray(value, float), separator=", ", formatter={"all": formatter}
        )

    shown = (f"{name}={show(value)}" for name, value in fields.items() if value is not None)
    return f"{title}({', '.join(shown)})"


@public("skics.stats")
class ConfidenceInterval(NamedTuple):
    """A confidence interval.

    Parameters
    ----------
    low, high : float or ndarray
        The lower and upper confidence limits.

    Examples
    --------
    >>> from skics import stats
    >>> stats.ConfidenceInterval(1, 2).high
    2
    """

    low: Any
    high: Any


def check_joint_size(q: int, n_clusters: int, argument: str) -> None:
    """Refuse a joint test whose covariance must be singular."""
    if q >= n_clusters:
        raise ValueError(
            f"{argument} makes a joint test of {q} term(s), but there are only {n_clusters} "
            "cluster(s). Test fewer terms than there are clusters."
        )


def wald_table(
    estimate: Array, errors: Array, df: Any, level: float, index: pd.Index
) -> pd.DataFrame:
    """Return the usual table of estimates, tests against zero and intervals."""
    margin = critical_value((1 + level) / 2, df) * errors
    columns = {
        "estimate": estimate,
        "std_error": errors,
        "statistic": nan_where(df, estimate / errors),
        "df": df,
        "pvalue": pvalue_of(estimate / errors, df),
        "ci_low": estimate - margin,
        "ci_high": estimate + margin,
    }
    return pd.DataFrame(columns, index=index)


def exponentiated(table: pd.DataFrame, base: float = np.e) -> pd.DataFrame:
    """Turn a `wald_table` of logarithms into ratios. The errors and tests stay as they are."""
    with np.errstate(over="ignore"):
        ratios = table.assign(**np.exp(table[["estimate", "ci_low", "ci_high"]] * np.log(base)))
    ratios.attrs[LOG_ERRORS] = True
    return ratios


def table_to_plain(table: pd.DataFrame) -> dict[str, Any]:
    """Return a table as lists, so that a pickle does not depend on the version of pandas."""
    return table.to_dict("tight")


def table_from_plain(stored: dict[str, Any]) -> pd.DataFrame:
    """Undo `table_to_plain`."""
    return pd.DataFrame.from_dict(stored, "tight")
