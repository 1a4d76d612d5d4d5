"""Save a table in the format that a file's suffix names."""

import os
import shutil
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

import narwhals.stable.v1 as nw
import pandas as pd

from skics._core.docstrings import public
from skics._core.messages import listing
from skics._core.names import steps_before
from skics._display.frames import table_of_frame
from skics._display.latex import latex
from skics._display.markup import comma_separated, html_page, markdown
from skics._display.office import excel, word
from skics._display.report import Report
from skics._display.table import TableModel

_RENDERERS = {
    ".docx": word,
    ".html": html_page,
    ".tex": latex,
    ".xlsx": excel,
    ".md": markdown,
    ".csv": comma_separated,
}


@public("skics")
def save_table(table: Any, path: str | os.PathLike[str], *, title: str | None = None) -> None:
    """Save a table for a paper, with its indents, spanning headings and notes.

    Parameters
    ----------
    table : Report, Estimates, fitted or pooled model, curves, or data frame
        A result is saved as its default ``report``; pass a report of your own for labels or
        ratios. A data frame may be that of ``table_one``, ``summary`` or any other. Its numbers
        are written in full to ``.csv`` and ``.xlsx``, and elsewhere as pandas shows them; a table
        of estimates is rounded by its standard errors.
    path : str or path
        Its suffix chooses the format: ``.docx``, ``.html``, ``.tex``, ``.xlsx``, ``.md`` or
        ``.csv``. Word and Excel need the ``tables`` extra. An existing file is replaced, but stays
        whole if the save fails.
    title : str, default=None
        The caption. In LaTeX, a number such as "Table 2." replaces the document's own.

    Examples
    --------
    >>> import pathlib, tempfile, skics
    >>> pups = skics.datasets.load_rat_pups().frame
    >>> model = skics.ClusterWeightedLinearRegression(formula="weight ~ sex", cov_type="CR2")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "table.md")
    ...     skics.save_table(model.fit(pups, groups="litter"), path, title="Birth weight")
    ...     path.read_text().splitlines()[0]
    '**Birth weight**'
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name, such as 'table.docx'; got {path!r}.")
    if not isinstance(title, str | None):
        raise TypeError(f"title must be text or None; got {title!r}.")
    given = Path(path).expanduser()
    if given.suffix.lower() not in _RENDERERS:
        raise ValueError(f"path must end in one of {listing(_RENDERERS)}; got {given.name!r}.")
    target = given.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"path lies in the folder {str(given.parent)!r}, which does not exist. Create it first."
        )
    content = _RENDERERS[given.suffix.lower()](replace(_model_of(table), title=title))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _model_of(table: Any) -> TableModel:
    if isinstance(table, pd.DataFrame | pd.Series):
        return table_of_frame(pd.DataFrame(table) if table.ndim == 1 else table)
    if isinstance(frame := nw.from_native(table, eager_only=True, pass_through=True), nw.DataFrame):
        columns = {name: frame[name].to_list() for name in frame.columns}
        return table_of_frame(pd.DataFrame(columns, dtype=object).convert_dtypes(), has_index=False)
    steps = steps_before(table)
    while hasattr(table, "steps"):  # a Pipeline reports through its last step
        table = table.steps[-1][1]
    report = table.report() if callable(getattr(table, "report", None)) else table
    if not isinstance(report, Report):
        raise TypeError(
            "table must be a Report, Estimates, a fitted or pooled model, or a data frame; "
            f"got {type(table).__name__}. Pass its summary() if it has one, or else put its "
            "numbers in a data frame."
        )
    return report._after(steps)._as_model()
