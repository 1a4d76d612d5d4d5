"""The result of `causal_means`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from skics._core.arrays import Array
from skics._core.docstrings import public, shared_docs
from skics._core.messages import warn
from skics._core.names import relabelled
from skics._display.balance_plot import draw_balance
from skics._display.table import PLACES
from skics._display.text import check_labels
from skics._estimates.estimates import Estimates
from skics._estimates.levels import Level, Role, comparisons, labelled, product_index
from skics._inference.advice import warn_about
from skics._inference.concerns import Evidence
from skics._inference.judging import Reported
from skics.effects._causal.balance import Balance
from skics.exceptions import EstimandWarning

_FOR_FEW_CLUSTERS = (
    "If a few clusters have most of an arm's weight, use target='overlap'. If the arm is small, "
    "merge it with a like one"
)
_OF_EXPOSURE = (
    "These weights balance the arms' exposure, and so suit only rates over that same exposure. For "
    "a survival curve, a Cox model or a mean, take them from a call without exposure=."
)


@shared_docs
@public("skics.effects")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CausalMeans(Estimates):
    r"""The outcome of ``causal_means``: ``skics.Estimates`` with their weights and their balance.

    Attributes
    ----------
    quantity : str
        What is estimated, such as "Risk".
    n_clusters : int
        The number of clusters.

    Notes
    -----
    A row with the probability :math:`e` of its own treatment has the weight :math:`h / e`, where
    :math:`h` is the tilt of ``causal_means``. A standardised difference is
    :math:`(\bar x_1 - \bar x_0) / \sqrt{(s_0^2 + s_1^2)/2}`, from weighted moments.

    References
    ----------
    {li_2018}
    {austin_2009}

    Examples
    --------
    >>> import skics
    >>> visits = skics.datasets.load_pbc_visits().frame
    >>> means = skics.effects.causal_means(
    ...     None, visits, "albumin", treatment="sex", propensity="age", groups="id"
    ... )
    >>> means.balance().loc["age"].round(2).to_dict()
    {'before': 0.65, 'after': -0.08}
    """

    _propensity: Array | None
    _weights: Array | None
    _balance: Balance
    _effective_in_arms: Array
    _overlap_biases: Array
    _n_at_limit: float

    _is_adjusted: ClassVar[bool] = True

    @property
    def propensity(self) -> Array:
        """Each row's probability of each treatment, of shape (n_samples, n_treatments).

        The columns are in the order of the estimates. A row that does not count has NaN.
        """
        return self._of_rows("propensity", self._propensity)

    @property
    def weights(self) -> Array:
        """Each row's propensity weight, of shape (n_samples,), for use as ``sample_weight``.

        It does not include one over the cluster's size, or any ``sample_weight`` of this call. A
        row that does not count has zero. One outside the target has a negligible weight instead,
        so that it still counts in its cluster's size. With ``exposure`` they balance the exposure,
        and not the members.
        """
        weights = self._of_rows("weights", self._weights)
        if "exposure" in (self._description.arguments or ()):
            warn(_OF_EXPOSURE, EstimandWarning)
        # The call that takes them cannot see the members that an arm failed to sample.
        self._warn_of_own(self._each)
        return weights

    @shared_docs
    def balance(self, labels: Mapping[Any, str] | None = None) -> pd.DataFrame:
        """Tabulate the standardised differences between the arms, before and after weighting.

        They are those of ``stats.table_one``, for every column that either model reads. Each arm is
        compared with the first, in each subgroup. After ``pool`` they are the imputations' means.

        Parameters
        ----------
        {labels}

        Returns
        -------
        table : DataFrame of shape (n_differences, 2)
            The columns ``before`` and ``after``. The index is the variable, after the comparison
            if there are more than two arms, and after any subgroup.
        """
        index = product_index(self._balance_levels(labels))
        columns = pd.Index(["before", "after"], name="Standardised difference")
        table = pd.DataFrame(self._balance.differences.reshape(-1, 2), index, columns, copy=True)
        table.attrs[PLACES] = 2
        return table

    @shared_docs
    def plot_balance(self, ax: Any = None, *, labels: Mapping[Any, str] | None = None) -> Any:
        """Draw the sizes of the standardised differences, before and after weighting.

        Parameters
        ----------
        {ax}
        {labels}

        Returns
        -------
        ax : matplotlib Axes
            A row for each of ``balance``, and a line at 0.1, the usual limit for a small one.
        """
        levels = self._balance_levels({} if labels is None else labels)
        keys = product_index(self._balance_levels(None)).tolist()
        return draw_balance(ax, self._balance.differences.reshape(-1, 2), levels, keys)

    def _balance_levels(self, labels: Mapping[Any, str] | None) -> list[Level]:
        names, levels = self._balance.variables, self._levels
        if labels is not None:
            levels = labelled(levels, labels, names)
            names = [check_labels(labels, labels).get(name, name) for name in names]
        compared, *subgroups = comparisons(levels, None, "-")[1]
        variables = Level("variable", names, Role.REPEAT)
        return [*[compared] * (len(compared.values) > 1), *subgroups, variables]

    def _of_rows(self, name: str, values: Array | None) -> Array:
        if values is None:
            raise AttributeError(
                f"A pooled result has no {name}, as each imputation has its own. Use them in each "
                "imputed data set, and pool those results."
            )
        return values.copy()

    def _all_facts(self, labels: Mapping[Any, str] | None = None) -> dict[str, str]:
        facts, (arms, *_) = super()._all_facts(labels), self._labelled(labels)[0]
        for name in ("Outcome model", "Propensity model"):
            kind, comma, terms = facts[name].partition(", ")
            facts[name] = kind + comma + relabelled(terms, labels or {})
        if (treated := self._description.options.get("treated")) is not None:
            facts["Target"] += f", with {arms.name} = {arms.values[treated]}"
        facts["A row weighs"] += ", times its propensity weight"
        pairs = zip(arms.values, self._effective_in_arms, strict=True)
        facts["Effective clusters"] = "; ".join(f"{n:,.1f} in arm {arm}" for arm, n in pairs)
        if "Averaged over" in facts:
            facts["Averaged over"] = "the observed exposure, which the treatment must not change"
        if self._n_at_limit:
            facts["Outside the target"] = (
                f"{self._n_at_limit:,.0f} row(s), which have no chance of some treatment, and so "
                "no weight"
            )
        return facts

    def _warn_of_own(self, weights: Array) -> None:
        is_used = weights.any(axis=0) & ~np.isnan(self._values)
        names = product_index(self._levels)[is_used].tolist()
        warn_about(Evidence(names, overlap_biases=self._overlap_biases[is_used]))

    def _reported(self, is_ratio: bool) -> Reported:
        reported = super()._reported(is_ratio)
        is_corrected = self._description.cov_type in ("CR2", "CR3")
        return reported._replace(remedy=_FOR_FEW_CLUSTERS) if is_corrected else reported

    def _pooled_kind(self, parts: Sequence[Self]) -> tuple[type[Estimates], dict[str, Any]]:
        differences = np.mean([part._balance.differences for part in parts], axis=0)
        return CausalMeans, {
            "_propensity": None,
            "_weights": None,
            "_balance": self._balance._replace(differences=differences),
            "_effective_in_arms": np.mean([part._effective_in_arms for part in parts], axis=0),
            "_overlap_biases": np.mean([part._overlap_biases for part in parts], axis=0),
            "_n_at_limit": float(np.mean([part._n_at_limit for part in parts])),
        }
