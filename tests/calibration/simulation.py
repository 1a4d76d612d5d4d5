"""Run methods many times in a scenario, and count."""

import warnings
import zlib
from collections import defaultdict

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skics import exceptions
from tests.calibration.methods import informativeness

EXPECTED = [
    exceptions.DegenerateDataWarning,
    exceptions.FailedDrawsWarning,
    exceptions.FewClustersWarning,
    ConvergenceWarning,
]


def simulate(scenario, truth, methods, runs):
    """Return, for each method and target, the counts over the runs with the given numbers."""
    outcomes = defaultdict(list)
    with warnings.catch_warnings():
        for category in EXPECTED:
            warnings.simplefilter("ignore", category)
        for run in runs:
            rng = np.random.default_rng([zlib.crc32(repr(scenario).encode()), run])
            data = scenario.simulate(rng, informative=methods is not informativeness)
            for method, target, outcome in methods(data, truth):
                outcomes[method, target].append(outcome)
    return pd.DataFrame(
        {
            "method": method,
            "target": target,
            **vars(scenario),
            "runs": len(values),
            "covered": int(np.nansum(values)),
            "undefined": int(np.isnan(values).sum()),
        }
        for (method, target), values in outcomes.items()
    )
