"""Show each candidate of a search, with its distance from the best."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Array
from skics._core.checks import check_confidence_level
from skics._core.distributions import critical_value
from skics._core.messages import collect_warnings, warn_once_each
from skics._core.results import table_to_plain
from skics._display.axes import (
    MOST_INCHES,
    RowName,
    as_text,
    axes,
    legend_above,
    place_rows,
    scale_forest,
    styled,
    wrapped,
    write_beside,
)
from skics._display.report import Report
from skics._display.text import interval_texts, typeset
from skics._estimates.levels import labelled
from skics._inference.influences import NEGLIGIBLE
from skics.model_selection._results import Ranking
from skics.model_selection._scores import ModelScores, title_of

_LIMITS = ["estimate", "ci_low", "ci_high"]
# In rows: how far each of a candidate's two intervals is drawn from its name.
_DODGE = 0.17


class Standings(NamedTuple):
    """The candidates' (n, 3) scores and differences from the best, each with its limits.

    Errors are positive. `is_tied` marks the best, and any candidate that predicts just as it does.
    """

    names: list[str]
    quantity: str
    level: float
    scores: Array
    differences: Array
    best: int
    is_tied: Array

    @classmethod
    def of(
        cls, scores: ModelScores, measure: int, level: float, labels: Mapping[Any, str] | None
    ) -> "Standings":
        level, ranking = check_confidence_level(level), Ranking.of(scores, measure)
        name, shown = scores._measures[measure], scores._as_shown()
        with collect_warnings() as notices:
            limits = shown.summary(level)[_LIMITS].to_numpy()[ranking.positions]
        warn_once_each(notices)
        margins = critical_value((1 + level) / 2, ranking.difference_df) * ranking.difference_errors
        differences = scores._signs[measure] * ranking.differences[:, None] + np.outer(
            margins, [0, -1, 1]
        )
        is_tied = np.hypot(ranking.differences, ranking.difference_errors) <= (
            NEGLIGIBLE * ranking.errors
        )
        is_tied[ranking.best] = True
        names = labelled(scores._levels[:1], labels, [title_of(name)])[0].values
        quantity = (labels or {}).get(title_of(name), title_of(name))
        return cls(names, quantity, level, limits, differences, ranking.best, is_tied)

    def report(self, facts: dict[str, str], chosen: int | None, rule: str) -> Report:
        """Tabulate them. There are no p-values, as the best was picked from these same scores."""
        interval = f"({100 * self.level:g}% CI)"
        scores, differences = self._texts()
        columns = {
            f"{self.quantity} {interval}": scores,
            f"Difference from the best {interval}": differences,
        }
        table = pd.DataFrame(columns, pd.Index(self.names, name="Candidate"))
        if chosen is not None:
            facts = facts | {"Chosen": self.names[chosen] + rule}
        return Report("Cross-validated search", facts, table_to_plain(table))

    def plot(self, ax: Any, chosen: int | None, style: dict[str, Any]) -> Any:
        """Draw both intervals on one axis, where a difference is read against the best's line."""
        n_lines = max(2, *(wrapped(name).count("\n") + 1 for name in self.names))
        ax = axes(ax, (7.5, min(1.6 + 0.22 * n_lines * len(self.names), MOST_INCHES)))
        marks = ["\n(chosen)" * (row == chosen != self.best) for row in range(len(self.names))]
        named = (
            RowName(name, name + mark, name) for name, mark in zip(self.names, marks, strict=True)
        )
        rows, best = np.array(place_rows(ax, [*named])), self.scores[self.best, 0]
        ax.axvline(best, color="0.6", linewidth=0.8)
        paired = np.where(self.is_tied[:, None], np.nan, best + self.differences)
        parts = {
            "Score": (self.scores, rows - _DODGE, {"fmt": "s"}),
            "Paired difference from the best": (
                paired,
                rows + _DODGE,
                {"fmt": "o", "mfc": "white"},
            ),
        }
        handles = {}
        for name, (limits, places, look) in parts.items():
            estimate, low, high = limits.T
            margins = [list(estimate - low), list(high - estimate)]
            handles[name] = ax.errorbar(
                estimate, places, xerr=margins, **styled(styled({}, look), style)
            )
        texts = ["\n".join(map(typeset, pair)) for pair in zip(*self._texts(), strict=True)]
        write_beside(ax, "Score\nDifference", rows.tolist(), texts)
        scale_forest(ax, is_ratio=False)
        as_text(ax.set_xlabel(wrapped(f"{self.quantity}, with {100 * self.level:g}% intervals", 2)))
        legend_above(ax, handles, 2)
        return ax

    def _texts(self) -> tuple[list[str], list[str]]:
        differences = np.full(len(self.names), "as the best", dtype=object)
        differences[~self.is_tied] = interval_texts(self.differences[~self.is_tied])
        differences[self.best] = "best"
        scores = np.array(interval_texts(self.scores), dtype=object)
        has_failed = np.isnan(self.scores[:, 0])
        scores[has_failed], differences[has_failed] = "failed", ""
        return scores.tolist(), differences.tolist()
