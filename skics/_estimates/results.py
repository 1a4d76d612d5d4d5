"""The result of a hypothesis test. `wald.py` and `scores.py` make these."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from skics._core.checks import check_confidence_level
from skics._core.description import Description
from skics._core.docstrings import public
from skics._core.names import level_text
from skics._core.results import ConfidenceInterval, describe_fields, plain
from skics._core.storage import Stored
from skics._estimates.quantities import Departure, Estimate, Quantity
from skics._inference.judging import warn_about_each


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
    _description: Description
    _quantity: Quantity | None = None
    _departure: Departure | None = None  # unless the quantity itself says what is tested
    _missing_information: Any = None

    @property
    def missing_information(self) -> Any:
        """The share of the information that missing values took; only after ``pool``."""
        if self._missing_information is None:
            raise AttributeError("Only the result of skics.pool has missing_information.")
        return self._missing_information

    @property
    def estimate(self) -> Any:
        """The quantity that the test is about, or None."""
        return None if self._quantity is None else self._quantity.estimate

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
        if self._quantity is None:
            raise ValueError(
                "This test estimates nothing, so it has no confidence interval."
                + " Pooling keeps only a rank test's score." * bool(self._description.n_imputations)
            )
        if isinstance(self._quantity, Estimate) and self._quantity.null is None:
            # A joint test has not judged each estimate by itself.
            warn_about_each(self._quantity.inference, self._quantity.reported(self.n_clusters))
        low, high = self._quantity.interval(level, self.alternative or "two-sided")
        return ConfidenceInterval(plain(low), plain(high))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.statistic, self.pvalue))

    def __repr__(self) -> str:
        names = ("statistic", "pvalue", "estimate", "standard_error", "df", "levels", "n_clusters")
        fields = {name: getattr(self, name) for name in names}
        if self.levels is not None:
            fields["levels"] = tuple(v if isinstance(v, int) else str(v) for v in self.levels)
        if len(self.levels or ()) == 2 and isinstance(self.estimate, float):
            fields["difference"] = "{} - {}".format(*map(level_text, self.levels or ()))
        if (event := self._description.event_of_interest) is not None:
            fields["event_of_interest"] = event if isinstance(event, int) else level_text(event)
        if self.alternative != "two-sided":
            fields["alternative"] = self.alternative
        return describe_fields("TestResult", fields)
