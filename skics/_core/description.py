"""What a fit or a set of estimates means. Reports, axis labels and `pool` read only this."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from skics._core.messages import listing
from skics._core.names import level_text, plain_name, relabelled
from skics._core.storage import storable

# By estimand. The first three are the weightings, where the sizes are counted.
WHOM = {
    "cluster": "a typical member of a typical cluster",
    "observation": "a typical member, with all clusters pooled",
    "first": "the first row of a typical cluster",
    "first member": "the first member of a typical cluster",
    "stated": "a typical member of a typical cluster, by the sizes in cluster_size",
    "trial": "the average cluster, and the average participant",
}
# The row arguments that multiply a row's weight.
_MULTIPLIERS = ("sample_weight", "trials", "exposure")


@storable("description")
@dataclass(frozen=True, kw_only=True)
class Description:
    """Every field holds plain values. One that is None is unknown, or does not apply.

    Attributes
    ----------
    method : the estimator's class, or the function.
    outcome : its name.
    classes : its labels. Of two, the second is the event; ordered ones go from low to high.
    log_base : that of an outcome which a formula writes as a logarithm.
    quantile : that of the outcome which a model predicts.
    terms : those on the right side of a formula.
    weighting : as it was asked for.
    estimand : the key of `WHOM` that the weighting and any stated sizes amount to.
    arguments : the names of the row arguments that were given, but for the ids.
    options : other settings that change the meaning, by name.
    learned : a digest of what each expression took from the data, such as knots or a mean.
    alpha : the ridge penalty.
    n_omitted : for a curve, how many rows had a missing value or no weight.
    cluster_sizes : the least, the median and the greatest.
    n_events : for times to an event, the number of each cause; the key is None if there is but one.
    censored : the label that meant censoring.
    event_of_interest : the one cause whose incidence is meant.
    time_column : the name of the column of times to an event.
    """

    method: str | None
    outcome: str | None = None
    classes: tuple[Any, ...] | None = None
    is_ordered: bool = False
    log_base: float | None = None
    quantile: float | None = None
    terms: tuple[str, ...] | None = None
    weighting: str = "cluster"
    estimand: str = "cluster"
    arguments: tuple[str, ...] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    learned: dict[str, str] = field(default_factory=dict)
    alpha: float = 0.0
    cov_type: str | None = None
    n_rows: int | None = None
    n_omitted: int = 0
    n_members: int | None = None
    n_clusters: int
    cluster_sizes: tuple[float, float, float] | None = None
    n_events: dict[Any, float] | None = None
    censored: Any = None
    event_of_interest: Any = None
    time_column: str | None = None
    n_imputations: int | None = None

    @property
    def whom(self) -> str:
        """Whom the result describes, in words."""
        return WHOM[self.estimand]

    @property
    def row_weight(self) -> str:
        """What a row weighs, in the names of the arguments."""
        given = self.arguments or ()
        own = " * ".join(name for name in _MULTIPLIERS if name in given) or "1"
        size = "its cluster's number of members" if "members" in given else "its cluster's size"
        size = "cluster_size" if "cluster_size" in given else size
        first = "its member" if "members" in given else "it"
        return {
            "observation": own,
            "first": f"{own} if {first} is its cluster's first, and else 0",
            "trial": f"{own} / {size} for the cluster average, and {own} for the other",
        }.get(self.weighting, f"{own} / {size}")

    def weight_facts(self) -> dict[str, str]:
        """Return the lines that say whom a result describes, and by what weights."""
        known = {} if self.arguments is None else {"A row weighs": self.row_weight}
        return {"Describes": self.whom} | known

    @property
    def has_event(self) -> bool:
        """Whether the outcome is one of two labels, of which the second is the event."""
        has_trials = "trials" in (self.arguments or ())
        return len(self.classes or ()) == 2 and not (self.is_ordered or has_trials)

    @property
    def _can_recur(self) -> bool:
        """Whether a member may have several events, so that the rest are not those censored."""
        return self.method == "count" or (
            self.method == "hazard" and "members" in (self.arguments or ())
        )

    def subject(self, labels: Any = None) -> str | None:
        """Name what a mean or a risk is of, as in "weight" or "sex = m"."""
        labels = labels or {}
        name = None if self.outcome is None else self._name_under(labels)
        if not (self.has_event and self.classes) or (name and self.classes[1] is True):
            return name
        event = self.classes[1]
        return f"{name or 'y'} = {labels.get((self.outcome, event), level_text(event))}"

    def _name_under(self, labels: Any) -> str:
        outcome = self.outcome or "y"
        return labels.get(outcome, relabelled(plain_name(outcome), labels))

    def about_outcome(self, shown: Any = None) -> str:
        """Return the outcome's name, with its event or its order, under any labels."""
        shown = shown or {}
        name = relabelled(self.outcome or "y", shown)
        labels = [shown.get((self.outcome, one), level_text(one)) for one in self.classes or ()]
        if "trials" in (self.arguments or ()):
            return f"{name}, as events among the trials"
        if self.event_of_interest is not None:
            return f"{name}; the event of interest is {level_text(self.event_of_interest)}"
        if self.has_event:
            return f"{name}; the event is {labels[1]}, against {labels[0]}"
        return f"{name}; in the order {' < '.join(labels)}" if self.is_ordered else name

    def counts(self) -> dict[str, int]:
        """Return the numbers of rows, of any members that those count, and of clusters."""
        n_members = None if self.n_members == self.n_rows else self.n_members
        counts = {"Rows": self.n_rows, "Members": n_members, "Clusters": self.n_clusters}
        return {name: int(count) for name, count in counts.items() if count is not None}

    def with_index_labels(self, labels: Any) -> Any:
        """Let the labels of the outcome's columns stand for "time", and each "class" or "cause"."""
        if not isinstance(labels, Mapping):
            return labels
        keys: dict[Any, Any] = {"time": self.time_column}
        keys |= {("class", one): (self.outcome, one) for one in self.classes or ()}
        column = (self.outcome or "").removeprefix(f"{self.time_column}, ")
        keys |= {("cause", one): (column, one) for one in self.n_events or () if one is not None}
        found = {key: labels[own] for key, own in keys.items() if own and own in labels}
        return found | dict(labels)

    def outcome_keys(self) -> list[Any]:
        """Return the keys of labels that would reach the outcome."""
        names = [self.outcome, *re.findall(r"[\w.]+", self.outcome)] if self.outcome else []
        return [*names, *((self.outcome, label) for label in self.classes or ())]

    def facts(self, labels: Any = None) -> dict[str, str]:
        """Return the lines above a table of estimates."""
        facts = {}
        if self.outcome or self.classes:
            facts["Outcome"] = self.about_outcome(labels)
        if self.n_events and self.n_members is not None:
            facts["Events"] = "; ".join(
                f"{count:,.0f}" + ("" if cause is None else f" of cause {level_text(cause)}")
                for cause, count in self.n_events.items()
            )
        if self.n_events and self.n_members is not None and not self._can_recur:
            facts["Censored"] = f"{self.n_members - sum(self.n_events.values()):,.0f}"
            facts["Censored"] += " rows" if self.n_members == self.n_rows else " members"
            if self.censored is not None:
                facts["Censored"] += f", with the code {level_text(self.censored)}"
        facts |= self.omission_facts() | self.weight_facts()
        if self.arguments:
            facts["Also given"] = ", ".join(self.arguments)
        facts |= self.penalty_facts() | {"Covariance": str(self.cov_type)}
        if self.options.get("average") == "exposure":
            facts["Averaged over"] = "exposure"
        return facts | imputation_facts(self.n_imputations)

    def omission_facts(self) -> dict[str, str]:
        """Return the line that counts the rows that were left out, if any were."""
        text = f"{self.n_omitted:,} row(s), with a missing value or no weight"
        return {"Omitted": text} if self.n_omitted else {}

    def penalty_facts(self) -> dict[str, str]:
        """Return the line that a report of a penalised fit has."""
        if not self.alpha:
            return {}
        return {"Penalty": f"ridge, with alpha = {self.alpha:g}; there are no tests or intervals"}

    def traits(self) -> dict[str, Any]:
        """Return, by its name in a message, all that two runs of one analysis must share."""
        return {
            "kind": self.method,
            "outcome": self.outcome,
            "event or classes": self.classes,
            "quantile": self.quantile,
            "formula": self.terms,
            "weighting": self.weighting,
            "arguments of fit": None if self.arguments is None else sorted(self.arguments),
            "alpha": self.alpha,
            "cov_type": self.cov_type,
            "clusters": self.n_clusters,
            "code for censoring": self.censored,
            "event of interest": self.event_of_interest,
            **self.options,
        }

    def arguments_left_out(self, given: dict[str, Any], weighting: str) -> list[str]:
        """Name the row arguments that a later call lacks, if they matter under its weighting."""
        lacking = [name for name in self.arguments or () if given.get(name) is None]
        return [name for name in lacking if name != "cluster_size" or weighting == "cluster"]


def imputation_facts(n_imputations: int | None) -> dict[str, str]:
    """Return the line that a report of pooled results ends in."""
    if n_imputations is None:
        return {}
    return {"Imputations": f"{n_imputations:,}, pooled by Rubin's rules"}


def pooled_description(parts: list[Description]) -> Description:
    """Describe pooled results. Counts of events that differ between them are left out."""
    first = parts[0]
    agree = all(part.n_events == first.n_events for part in parts)
    return replace(first, n_imputations=len(parts), n_events=first.n_events if agree else {})


def first_difference(one: dict[str, Any], other: dict[str, Any]) -> str | None:
    """Say in which of their `traits` two results differ, of those that both know."""
    for name, own in one.items():
        second = other.get(name)
        if own is not None and second is not None and own != second:
            return f"its {name}: it has {_shown(second)}, and not {_shown(own)}"
    return None


def _shown(trait: Any) -> str:
    return listing(trait if isinstance(trait, list | tuple) else [trait], 6) or "none"
