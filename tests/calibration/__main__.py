"""Simulate the named groups of methods, or all; then rewrite the tables and picture in docs/."""

import argparse
import re
from functools import cache, partial
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from tests.calibration import methods, outcomes, report, trials, validity
from tests.calibration.scenarios import DIAGONAL, EXPOSURES, HUNDRED, SQUARE
from tests.calibration.simulation import simulate

DOCS = Path(__file__).parents[2] / "docs"
PLAN = {
    methods.regressions: (SQUARE, 2000),
    methods.cr2: (SQUARE, 2000),
    methods.rescaled_sandwiches: (DIAGONAL, 2000),
    methods.resampled_models: (DIAGONAL, 2000),
    methods.rare_exposures: (EXPOSURES, 2000),
    trials.effects: (trials.TRIALS, 1000),
    outcomes.survival: (outcomes.scenarios("survival"), 1000),
    outcomes.categories: (outcomes.scenarios("ordinal")[1:5], 2000),
    outcomes.tables: (outcomes.scenarios("ordinal")[1:5], 2000),
    methods.one_sample: (SQUARE + HUNDRED, 2000),
    methods.comparisons: (SQUARE + HUNDRED, 1000),
    methods.informativeness: (DIAGONAL + HUNDRED, 1000),
    methods.power: (DIAGONAL[:2], 1000),
    methods.monte_carlo_recipe: (DIAGONAL + HUNDRED, 2000),
    methods.bootstraps: (DIAGONAL, 500),
}
RUNS_PER_TASK = 100


@cache
def truth_of(scenario):
    return scenario.truth(1_000_000)


def run(group):
    scenarios, n_runs = PLAN[group]
    tasks = [
        delayed(simulate)(scenario, truth_of(scenario), group, range(start, start + RUNS_PER_TASK))
        for scenario in scenarios
        for start in range(0, n_runs, RUNS_PER_TASK)
    ]
    parts = tqdm(Parallel(-1, return_as="generator")(tasks), group.__name__, len(tasks))
    cell = ["method", "target", "n_clusters", "mechanism", "noise"]
    return pd.concat(list(parts)).groupby(cell, sort=False, as_index=False).sum()


def run_validity(calls):
    """Simulate the cells of the calls that match a pattern, and keep the others' stored rates."""
    cells = [cell for cell in validity.CELLS if re.search(calls, cell[0])]
    rows = Parallel(-1, return_as="generator")(map(delayed(validity.measure), cells))
    stored = pd.read_csv(DOCS / "calibration" / "validity.csv")
    found = pd.concat([pd.DataFrame(tqdm(rows, "validity", len(cells))), stored])
    by_cell = found.drop_duplicates(["call", "design"]).set_index(["call", "design"])
    return by_cell.loc[list(validity.CELLS)].reset_index()


def main():
    known = {"validity": lambda: run_validity(options.calls)}
    known |= {group.__name__: partial(run, group) for group in PLAN}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(known)}")
    parser.add_argument("--redraw", action="store_true", help="use the stored counts only")
    parser.add_argument("--calls", default="", help="for validity, a pattern that selects calls")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"no group is called {unknown.pop()}")
    for name in [] if options.redraw else options.names or known:
        known[name]().to_csv(DOCS / "calibration" / f"{name}.csv", index=False)
    counts = pd.concat(
        pd.read_csv(DOCS / "calibration" / f"{name}.csv", keep_default_na=False).assign(group=name)
        for name in list(known)[1:]
    )
    report.draw(DOCS / "images" / "calibration.png", counts)
    report.rewrite(DOCS / "validation.md", pd.read_csv(DOCS / "calibration" / "validity.csv"))


if __name__ == "__main__":
    main()
