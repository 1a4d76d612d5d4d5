"""Cluster trials whose effect may be tied to size, analysed with a wrong outcome model."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy.special import expit

from skics.effects import treatment_effect
from tests.calibration.methods import covers
from tests.helpers import MODELS

SIZES = np.arange(2, 21)
NODES, MASSES = np.polynomial.hermite_e.hermegauss(40)
MASSES = MASSES / MASSES.sum()


@dataclass(frozen=True)
class Trial:
    n_clusters: int
    mechanism: str  # "effect tied to size", or "no gap"
    noise: str = "normal"

    def latent(self, treated, size, x, effect):
        """Return the mean or log odds, which is curved in x as the fitted models are not."""
        tie = (size - SIZES.mean()) / 10 * (self.mechanism != "no gap")
        return -0.5 + treated * (0.5 + tie) + 0.5 * x + 0.3 * x**2 + 0.7 * effect

    def simulate(self, rng, informative=True):
        sizes = rng.choice(SIZES, self.n_clusters)
        groups = np.arange(self.n_clusters).repeat(sizes)
        treated, x = (rng.permutation(self.n_clusters) % 2)[groups], rng.normal(size=len(groups))
        eta = self.latent(treated, sizes[groups], x, rng.normal(size=self.n_clusters)[groups])
        y, binary = eta + rng.normal(size=len(x)), rng.random(len(x)) < expit(eta)
        return SimpleNamespace(X=np.column_stack([treated, x]), y=y, binary=binary, groups=groups)

    def truth(self, n_clusters):
        """Return both estimands of each outcome, by quadrature."""
        grid = SIZES[:, None, None], NODES[:, None], NODES
        found = {}
        for kind, mean in {"linear": np.positive, "logistic": expit}.items():
            by_size = (mean(self.latent(1, *grid)) - mean(self.latent(0, *grid))) @ MASSES @ MASSES
            found[kind] = by_size.mean(), np.average(by_size, weights=SIZES)
        return found


def effects(data, truth):
    for kind, y in {"linear": data.y, "logistic": data.binary}.items():
        table = treatment_effect(
            MODELS[kind](cov_type="CR2"), data.X, y, treatment=0, groups=data.groups
        )
        first, second = truth[kind]
        for (row, limits), true in zip(
            table.iterrows(), [first, second, first - second], strict=True
        ):
            yield f"{kind}, CR2", row, covers(limits.iloc[-2:], true)


TRIALS = [Trial(m, mechanism) for m in (16, 50) for mechanism in ("effect tied to size", "no gap")]
