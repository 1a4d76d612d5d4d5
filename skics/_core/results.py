"""The result of a hypothesis test, and the table of estimates with their tests."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from skics._core.arrays import Array
from skics._core.checks import check_confidence_level
from skics._core.description import Description
from skics._core.distributions import critical_value, pvalue_of
from skics._core.docstrings import public
from skics._core.names import level_text
from skics._core.storage import Stored

ALTERNATIVES = ("two-sided", "less", "greater")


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


@public("skics.stats")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TestResult(Stored):
    """The outcome of a test. It unpacks as ``statistic, pvalue``, as scipy's results do.

    Attributes
    ----------
    statistic : float
        The test statistic.
    pvalue : float
        Its p-value.
    n_clusters : int
        The number of clusters used.
    estimate : float, ndarray or None
        The quantity that the test is about.
    standard_error : float, ndarray or None
        The estimate's cluster-robust standard error.
    df : float, tuple of two floats, or None
        Degrees of freedom of the t, chi-square or F reference; None for the normal.
    alternative : str or None
        The alternative hypothesis, where the test has a direction.
    levels : tuple or None
        The levels that were compared, in order.

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups()
    >>> result = stats.ttest_1samp(pups.target, 6, groups=pups.groups)
    >>> statistic, pvalue = result
    >>> low, high = result.confidence_interval(0.9)
    >>> low < result.estimate < high
    True
    """

    __test__ = False  # or pytest would collect it from users' test modules

    statistic: Any
    pvalue: Any
    n_clusters: int
    standard_error: Any = None
    df: Any = None
    alternative: str | None = None
    levels: tuple[Any, ...] | None = None
    _estimate: Any = None
    _interval_df: Any = np.inf
    _null: Any = 0.0  # the estimate's value under the null hypothesis
    _description: Description | None = None
    _missing_information: Any = None
    _scale: ClassVar[str] = "identity"  # on which the interval is symmetric

    @property
    def missing_information(self) -> Any:
        """The share of the information that missing values took; only after ``pool``."""
        if self._missing_information is None:
            raise AttributeError("Only the result of skics.pool has missing_information.")
        return self._missing_information

    @property
    def estimate(self) -> Any:
        """The quantity that the test is about, or None."""
        return self._estimate

    def confidence_interval(self, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return the values that the test does not reject; one-sided if the test is.

        Parameters
        ----------
        confidence_level : float, default=0.95
            Between 0 and 1.

        Returns
        -------
        low, high : float, or ndarray shaped as `estimate`
            A named tuple.
        """
        level = check_confidence_level(confidence_level)
        probability = level if self.alternative in ("less", "greater") else (1 + level) / 2
        critical = critical_value(probability, self._interval_df)
        low = self._limit(-1, np.inf if self.alternative == "less" else critical)
        high = self._limit(1, np.inf if self.alternative == "greater" else critical)
        return ConfidenceInterval(plain(low), plain(high))

    def _limit(self, side: int, critical: Any) -> Any:
        """Return the lower (-1) or upper (1) value at which the statistic becomes critical."""
        if self.standard_error is None:
            raise ValueError("This test estimates nothing, so it has no confidence interval.")
        return self.estimate + side * critical * self.standard_error

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A private subclass, with its own kind of interval, is stored by name and not by path.
        if type(self).__module__.startswith("skics.") and "._" in type(self).__module__:
            return TestResult._restore, (type(self).__name__, self.__getstate__())
        return super().__reduce_ex__(protocol)

    @classmethod
    def _restore(cls, kind: str, attributes: dict[str, Any]) -> Self:
        kind = {"AreaResult": "ProbabilityResult"}.get(kind, kind)
        result = object.__new__(next(k for k in cls.__subclasses__() if k.__name__ == kind))
        result.__setstate__(attributes)
        return result

    def __iter__(self) -> Iterator[Any]:
        return iter((self.statistic, self.pvalue))

    def __repr__(self) -> str:
        names = ("statistic", "pvalue", "estimate", "standard_error", "df", "levels", "n_clusters")
        fields = {name: getattr(self, name) for name in names}
        if self.levels is not None:
            fields["levels"] = tuple(v if isinstance(v, int) else str(v) for v in self.levels)
        if len(self.levels or ()) == 2 and isinstance(self.estimate, float):
            fields["difference"] = "{} - {}".format(*map(level_text, self.levels or ()))
        if self.alternative != "two-sided":
            fields["alternative"] = self.alternative
        return describe_fields("TestResult", fields)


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
        "statistic": estimate / errors,
        "df": df,
        "pvalue": pvalue_of(estimate / errors, df),
        "ci_low": estimate - margin,
        "ci_high": estimate + margin,
    }
    return pd.DataFrame(columns, index=index)


def exponentiated(table: pd.DataFrame, base: float = np.e) -> pd.DataFrame:
    """Turn a `wald_table` of logarithms into ratios. The errors and tests stay as they are."""
    with np.errstate(over="ignore"):
        return table.assign(**np.exp(table[["estimate", "ci_low", "ci_high"]] * np.log(base)))


def table_to_plain(table: pd.DataFrame) -> dict[str, Any]:
    """Return a table as lists, so that a pickle does not depend on the version of pandas."""
    return table.to_dict("tight")


def table_from_plain(stored: dict[str, Any]) -> pd.DataFrame:
    """Undo `table_to_plain`."""
    return pd.DataFrame.from_dict(stored, "tight")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ProbabilityResult(TestResult):
    """A test of probabilities, whose intervals are formed on the logit scale."""

    _scale: ClassVar[str] = "logit"

    def _limit(self, side: int, critical: Any) -> Any:
        slope = np.where(np.isnan(self.standard_error), 1, self.estimate * (1 - self.estimate))
        return special.expit(
            special.logit(self.estimate) + side * critical * self.standard_error / slope
        )
