"""One table of several models, or of several sets of estimates."""

from collections.abc import Mapping
from typing import Any

from skics._core.checks import check_flag
from skics._core.docstrings import shared_docs
from skics._core.messages import collect_warnings, warn_once_each
from skics._core.names import steps_before
from skics._display.merge import merged
from skics._display.report import Report
from skics._display.text import UnusedLabelsError
from skics._estimates.estimates import Estimates
from skics._estimators.report import wording_of
from skics._estimators.tables import Tables
from skics._estimators.weighted_calls import final_step


@shared_docs
def merge_reports(
    reports: Mapping[str, Any],
    *,
    labels: Mapping[Any, str] | None = None,
    exponentiate: bool = False,
) -> Report:
    """Set models side by side in one table: crude beside adjusted, or several outcomes.

    Parameters
    ----------
    reports : dict
        By the heading of each column: a fitted or pooled model, or ``Estimates``. A list of them
        shares one column, as the crude models of several covariates do. To choose other options,
        pass a model's ``report(layout="journal", ...)``, or any report of ``Estimates``, which is
        taken as it is.
    {labels}
    exponentiate : bool, default=False
        Show the models' odds, rate or hazard ratios.

    Returns
    -------
    report : Report
        Its ``table`` has two levels of columns. Each column states its own numbers of rows and
        clusters, and the notes say what else differs between them.

    See Also
    --------
    skics.save_table : Write a table to a file.
    skics.diagnostics.CoefficientDisplay : The coefficients of several fits, as a figure.

    Notes
    -----
    Rows are matched by their variable and level, and never by their text. So ``stage`` as text and
    ``C(stage)`` share their rows, and each column shows its own reference level. A term that holds
    only at some level of another, as beside an interaction, has rows of its own.

    Examples
    --------
    >>> import skics
    >>> pups = skics.datasets.load_rat_pups().frame
    >>> by_sex, by_dose, both = (
    ...     skics.ClusterWeightedLinearRegression(formula=f"weight ~ {terms}", cov_type="CR2").fit(
    ...         pups, groups="litter"
    ...     )
    ...     for terms in ("sex", "treatment", "sex + treatment")
    ... )
    >>> table = skics.merge_reports({"Crude": [by_sex, by_dose], "Adjusted": both}).table
    >>> table["Adjusted"].iloc[2].tolist()
    ['0.14 (-0.15 to 0.43)', '0.31']
    """
    check_flag("exponentiate", exponentiate)
    if not isinstance(reports, Mapping) or not reports:
        raise ValueError(
            "reports must be a dict of models by the headings of their columns, as in "
            "{'Crude': [by_age, by_sex], 'Adjusted': both}."
        )
    if len({*map(str, reports)}) < len(reports):
        raise ValueError("reports has two keys that print alike. Make them differ.")
    made: dict[str, list[Report]] = {}
    unused: list[UnusedLabelsError] = []
    with collect_warnings() as notices:
        for name, given in reports.items():
            items = given if isinstance(given, list | tuple) else [given]
            if not items:
                raise ValueError(f"reports[{name!r}] is empty. Pass at least one model.")
            made[str(name)] = []
            for item in items:
                try:
                    report = _report_of(item, name, labels, exponentiate)
                except UnusedLabelsError as error:  # they need only reach some of the reports
                    unused.append(error)
                    report = _report_of(item, name, None, exponentiate)
                made[str(name)].append(report)
    if len(unused) == sum(map(len, made.values())):
        raise unused[0]
    table = merged(made)
    warn_once_each(notices)
    return table


def _report_of(item: Any, name: str, labels: Any, exponentiate: bool) -> Report:
    steps, item = steps_before(item), final_step(item)[1]
    if isinstance(item, Report):
        if labels:
            raise UnusedLabelsError(
                "labels cannot change a finished report. Pass them to each report() instead."
            )
        return item
    if isinstance(item, Estimates):
        if exponentiate:
            raise ValueError(
                f"exponentiate=True is for models, but reports[{name!r}] has Estimates. For their "
                "ratios, pass each one's report(scale='ratio')."
            )
        return item.report(labels)
    if not isinstance(item, Tables):
        raise TypeError(
            f"reports[{name!r}] must be a fitted skics model, Estimates, a report of either, or a "
            f"list of those; got {type(item).__name__}. For curves, pass at(times)."
        )
    if exponentiate and wording_of(item._model).ratio is None:
        raise ValueError(
            f"exponentiate=True needs models of ratios, but reports[{name!r}] has none. For a "
            "table of both kinds, pass each model's report(layout='journal', exponentiate=..., "
            "labels=...)."
        )
    return item.report(exponentiate=exponentiate, labels=labels, layout="journal")._after(steps)
