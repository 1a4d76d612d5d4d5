"""The calls of a results section, each beside its yardstick, and at a tenth of the size."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from skics import diagnostics, metrics, pool, stats
from skics.effects import adjusted_means
from tests.benchmarks import workloads
from tests.benchmarks.measure import race, row, seconds
from tests.helpers import Cox, Linear, Ordinal, peak_memory


def calls(n_rows):
    """Return each yardstick by name, with the calls that are measured against it."""
    data = workloads.large(n_rows)
    arm, ids, y = data.groups % 2, {"groups": data.groups}, workloads.with_times(data, tied=False)
    X, (time, event) = np.column_stack([arm, data.X[:, 0] > 0, data.X[:, 2:]]), y.T
    grade, risk = np.digitize(data.y, [-1.5, 0, 1.5]), expit(data.y / 2)
    cause, times = event * (1 + data.binary), np.linspace(0.02, 1, 50)
    frame = pd.DataFrame(X[:, :4], columns=["arm", "a", "b", "c"])
    fits = [Linear().fit(X, data.y + k * data.binary, **ids) for k in (0, 0.01, 0.02)]
    curves = partial(stats.kaplan_meier, time, event, by=arm, **ids)
    return {
        ("a Cox fit", lambda: Cox().fit(X, y, **ids)): {
            "Adjusted survival, two arms at 50 times": lambda: adjusted_means(
                Cox(), X, y, by=0, times=times, **ids
            ).summary(),
            "`proportional_hazards_test`": lambda: diagnostics.proportional_hazards_test(
                Cox(), X, y, **ids
            ),
        },
        ("an ordinal fit", lambda: Ordinal().fit(X, grade, **ids)): {
            "Adjusted probabilities of four grades": lambda: adjusted_means(
                Ordinal(), X, grade, by=0, **ids
            ).summary(),
            "`proportional_odds_test`": lambda: diagnostics.proportional_odds_test(
                Ordinal(), X, grade, **ids
            ),
        },
        ("least squares", lambda: Linear().fit(X, data.y, **ids)): {
            "Adjusted means in subgroups": lambda: adjusted_means(
                Linear(), X, data.y, by=0, within=1, **ids
            ).contrast(adjust="max-t"),
            "`cluster_influence`": lambda: diagnostics.cluster_influence(
                Linear(), X, data.y, **ids
            ),
            "`pool`, three fits": lambda: pool(fits).summary(),
            "`icc`": lambda: stats.icc(data.y, by=arm, **ids),
            "`table_one`, journal, three columns": lambda: stats.table_one(
                frame, by="arm", layout="journal", **ids
            ),
        },
        ("one curve", lambda: stats.kaplan_meier(time, event, **ids).summary()): {
            "`kaplan_meier`, two arms with bands": lambda: curves().summary(),
            "Their restricted means": lambda: curves().restricted_mean(1).contrast(),
            "`nelson_aalen`": lambda: stats.nelson_aalen(time, event, **ids).summary(),
            "`cumulative_incidence`, two causes": lambda: stats.cumulative_incidence(
                time, cause, **ids
            ).summary(),
        },
        ("`roc_auc`", lambda: metrics.roc_auc(data.binary, risk, **ids)): {
            "`diagnostic_accuracy`": lambda: metrics.diagnostic_accuracy(
                data.binary, risk > 0.5, **ids
            ).summary(),
            "`calibration`": lambda: metrics.calibration(data.binary, risk, **ids).summary(),
        },
    }


def analyses():
    pairs = zip(calls(1_000_000).items(), calls(100_000).values(), strict=True)
    for ((name, yardstick), large), small in pairs:
        times, tenths = race({name: yardstick} | large, 2)[0], race(small, 2)[0]
        for work, took in list(times.items())[1:]:
            memory = peak_memory(large[work]) / peak_memory(small[work])
            growth = f"{took / tenths[work]:.0f}x and {memory:.0f}x"
            row(
                work,
                seconds(took),
                f"{name}, {seconds(times[name])}",
                f"{took / times[name]:.1f}x its time; {growth}",
            )
