"""Simulate every cell, then rewrite the counts, tables and picture in docs/."""

import argparse
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from tests.calibration import methods, report
from tests.calibration.scenarios import DIAGONAL, HUNDRED, SQUARE
from tests.calibration.simulation import simulate

DOCS = Path(__file__).parents[2] / "docs"
PLAN = [
    (methods.regressions, SQUARE, 2000),
    (methods.rescaled_sandwiches, DIAGONAL, 2000),
    (methods.resampled_models, DIAGONAL, 2000),
    (methods.one_sample, SQUARE + HUNDRED, 2000),
    (methods.comparisons, SQUARE + HUNDRED, 2000),
    (methods.informativeness, DIAGONAL + HUNDRED, 2000),
    (methods.monte_carlo_recipe, DIAGONAL + HUNDRED, 2000),
    (methods.bootstraps, DIAGONAL, 500),
]
RUNS_PER_TASK = 100


def run():
    truths = {s: s.truth(1_000_000) for s in tqdm(SQUARE + HUNDRED, "True values")}
    tasks = [
        delayed(simulate)(scenario, truths[scenario], some, range(start, start + RUNS_PER_TASK))
        for some, scenarios, n_runs in PLAN
        for scenario in scenarios
        for start in range(0, n_runs, RUNS_PER_TASK)
    ]
    parts = tqdm(Parallel(-1, return_as="generator")(tasks), "Simulating", len(tasks))
    cell = ["method", "target", "n_clusters", "mechanism", "noise"]
    return pd.concat(list(parts)).groupby(cell, sort=False, as_index=False).sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--redraw", action="store_true", help="use the stored counts")
    if not parser.parse_args().redraw:
        run().to_csv(DOCS / "calibration.csv", index=False)
    counts = pd.read_csv(DOCS / "calibration.csv", keep_default_na=False)
    print(*report.tables(counts).values(), sep="\n\n")
    report.draw(DOCS / "images" / "calibration.png", counts)
    report.rewrite(DOCS / "validation.md", counts)


if __name__ == "__main__":
    main()
