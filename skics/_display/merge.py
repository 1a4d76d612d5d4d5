"""Set reports side by side, with their rows matched by variable and level."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

from skics._core.description import first_difference
from skics._core.messages import listing
from skics._core.results import table_to_plain
from skics._display.report import Report
from skics._display.rows import Keyed, KeyedRow, table_of_rows

# Reports that share a column must agree in these facts, or its heading would be false of some.
_OF_A_COLUMN = ("Describes", "Penalty", "Multiplicity")
# The table itself shows these.
_IN_THE_TABLE = ("Rows", "Clusters", "Compared with")
_NO_IDS = "no ids were given"


class _Column(NamedTuple):
    """All that stands under one spanning heading. `rows` are by their variable and level."""

    headings: list[str]
    rows: dict[tuple[Any, Any], KeyedRow]
    counts: dict[str, str]


def merged(reports: dict[str, list[Report]]) -> Report:
    """Return one table, with a span for each list of reports."""
    keyed = {name: [_keyed(name, report) for report in some] for name, some in reports.items()}
    kinds = {one.kind: name for name, some in keyed.items() for one in some}
    if len(kinds) > 1:
        raise ValueError(
            f"reports[{kinds['coefficients']!r}] has a model's coefficients, and "
            f"reports[{kinds['estimates']!r}] has Estimates, which have no rows in common. Merge "
            "only models, or pass each model through effects.adjusted_means."
        )
    columns = {name: _column(name, reports[name], some) for name, some in keyed.items()}
    rows = [_joined(key, columns.values()) for key in _all_rows(columns.values())]
    facts = _facts(reports) | _about_repeats(rows)
    for count in _in_order(column.counts for column in columns.values()):
        cells = [
            text
            for column in columns.values()
            for text in _padded([column.counts.get(count, "")], column)
        ]
        rows += [KeyedRow(count, None, count, cells)] * any(cells)
    pairs = [(name, heading) for name, column in columns.items() for heading in column.headings]
    table = table_of_rows(rows, [heading for _, heading in pairs])
    table.columns = pd.MultiIndex.from_arrays([[name for name, _ in pairs], table.columns])
    return Report(", ".join(reports), facts, table_to_plain(table))


def _keyed(name: str, report: Report) -> Keyed:
    if report._keyed is None:
        raise ValueError(
            f"reports[{name!r}] is a report whose rows do not say what they are about. Pass the "
            "model or the Estimates itself, or a model's report(layout='journal')."
        )
    return Keyed.from_plain(report._keyed)


def _column(name: str, reports: list[Report], keyed: list[Keyed]) -> _Column:
    """Stack some reports. Where their numbers of rows differ, each variable states its own."""
    first, *others = (
        {"columns": one.columns, "outcome": one.outcome}
        | {k.lower(): report.facts.get(k, "none") for k in _OF_A_COLUMN}
        for report, one in zip(reports, keyed, strict=True)
    )
    for at, traits in enumerate(others, 1):
        if difference := first_difference(first, traits):
            raise ValueError(
                f"reports[{name!r}][{at}] cannot share a column with the first, as it differs in "
                f"{difference}. Give it a column of its own."
            )
    are_alike = all(one.counts == keyed[0].counts for one in keyed)
    counted = [] if are_alike else _in_order(one.counts for one in keyed)
    rows: dict[tuple[Any, Any], KeyedRow] = {}
    for one in keyed:
        counts = [f"{one.counts[k]:,}" if k in one.counts else "" for k in counted]
        if repeated := [row.label for row in one.rows if (row.variable, row.level) in rows]:
            raise ValueError(
                f"reports[{name!r}] has {repeated[0]!r} twice, so its estimates would share a "
                "cell. Give each of those reports a column of its own."
            )
        for row in one.rows:
            own = counts if row.level is None else [""] * len(counts)
            rows[row.variable, row.level] = row._replace(cells=own + row.cells)
    shared = {k: f"{count:,}" for k, count in keyed[0].counts.items()} if are_alike else {}
    return _Column(counted + keyed[0].columns, rows, shared)


def _all_rows(columns: Iterable[_Column]) -> list[tuple[Any, Any]]:
    """Return the variables as they first occur, and under each the levels that any column has."""
    columns = list(columns)
    variables = dict.fromkeys(variable for column in columns for variable, _ in column.rows)
    keys = []
    for variable in variables:
        own = _in_order([key for key in column.rows if key[0] == variable] for column in columns)
        # Pairs of levels, which are contrasts, follow the single levels.
        keys += sorted(own, key=lambda key: len(key[1]) if isinstance(key[1], tuple) else 0)
    return keys


def _in_order(lists: Iterable[Iterable[Any]]) -> list[Any]:
    """Join lists, with each new item placed after the one that it follows in its own list."""
    joined: list[Any] = []
    for items in lists:
        position = 0
        for item in items:
            if item not in joined:
                joined.insert(position, item)
            position = joined.index(item) + 1
    return joined


def _joined(key: tuple[Any, Any], columns: Iterable[_Column]) -> KeyedRow:
    found = [(column, column.rows.get(key)) for column in columns]
    cells = [text for column, row in found for text in _padded(row.cells if row else [], column)]
    return next(row for _, row in found if row)._replace(cells=cells)


def _padded(cells: list[str], column: _Column) -> list[str]:
    return cells + [""] * (len(column.headings) - len(cells))


def _facts(reports: dict[str, list[Report]]) -> dict[str, str]:
    """State once what all the reports share, and anything else column by column."""
    own = {name: [_facts_of(report) for report in some] for name, some in reports.items()}
    facts = {}
    for fact in _in_order(one for some in own.values() for one in some):
        texts = {name: dict.fromkeys(one.get(fact) for one in some) for name, some in own.items()}
        if len(distinct := {text for some in texts.values() for text in some}) == 1:
            facts[fact] = str(distinct.pop())
            continue
        for name, some in texts.items():
            if any(some):
                facts[f"{fact} ({name})"] = _of_column(fact, reports[name])
    return facts


def _of_column(fact: str, reports: list[Report]) -> str:
    """State a fact of the reports in one column, and where they differ, of which rows it holds."""
    variables: dict[str | None, list[str]] = {}
    for report in reports:
        rows = Keyed.from_plain(report._keyed or {}).rows
        own = [row.label for row in rows if row.level is None]
        variables.setdefault(_facts_of(report).get(fact), []).extend(own)
    is_plain = len(variables) == 1 or fact == "Formula"  # which names its own variables
    return "; ".join(
        text if is_plain else f"{text}, for {' and '.join(names)}"
        for text, names in variables.items()
        if text
    )


def _about_repeats(rows: list[KeyedRow]) -> dict[str, str]:
    """Say why a heading stands more than once."""
    counts = Counter(row.label for row in rows if row.level is None)
    if not (repeated := [label for label, count in counts.items() if count > 1]):
        return {}
    return {
        "Repeated headings": f"{listing(repeated)}, whose meaning differs between the columns, as "
        "it does with the order of the levels, a centre or scale taken from the data, or the "
        "steps of a Pipeline"
    }


def _facts_of(report: Report) -> dict[str, str]:
    facts = {"Method": report.title} | report.facts
    has_no_ids = facts.get("Clusters", "").endswith(_NO_IDS)
    kept = {name: text for name, text in facts.items() if name not in _IN_THE_TABLE}
    return kept | ({"Clustering": _NO_IDS} if has_no_ids else {})
