"""Clustered data in which nothing has an effect, so that every true value is known."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy.special import logit, ndtr, ndtri

GRADES = np.array([0.2, 0.3, 0.3, 0.2])


@dataclass(frozen=True)
class Design:
    """All outcomes come from one standard normal, of which `icc` is shared within a cluster.

    `risk` is that of the binary outcome, and of an event by the end of follow-up at time 1. Below
    10%, the measurement `y` is that binary outcome, and the first grade has that chance.
    """

    n_clusters: int
    sizes: tuple[int, int] | None = (1, 8)  # None for lognormal sizes, from 1 to 200
    risk: float = 0.4
    exposed: float = 0.5
    n_levels: int = 3
    icc: float = 0.33

    def __call__(self, rng):
        m, is_rare = self.n_clusters, self.risk < 0.1
        if self.sizes is None:
            sizes = np.ceil(np.minimum(rng.lognormal(1.3, 1.2, m), 200)).astype(int)
        else:
            sizes = rng.integers(self.sizes[0], self.sizes[1] + 1, m)
        ids = np.arange(m).repeat(sizes)

        def latent():
            shared, own = rng.normal(size=m)[ids], rng.normal(size=len(ids))
            return self.icc**0.5 * shared + (1 - self.icc) ** 0.5 * own

        z, arm, x = latent(), rng.permutation(m)[ids] < self.exposed * m, rng.normal(size=len(ids))
        chances = np.append(self.risk, GRADES[1:] / 0.8 * (1 - self.risk)) if is_rare else GRADES
        event, hazard = z > ndtri(1 - self.risk), -np.log1p(-self.risk)
        time = -np.log(ndtr(z)) / hazard
        # Risks that are well calibrated, for an outcome that is as clustered as the others.
        predicted = 1 / (1 + np.exp(-logit(self.risk) - x))
        return SimpleNamespace(
            design=self,
            rng=rng,
            ids={"groups": ids},
            X=np.column_stack([arm, x]),
            arm=arm,
            x=x,
            level=rng.permutation(m)[ids] % self.n_levels,
            z=z,
            other=latent(),
            y=event - self.risk if is_rare else z,
            event=event,
            count=rng.poisson(self.risk * np.exp(z / 2)),
            grade=np.searchsorted(np.cumsum(chances)[:-1], ndtr(z)),
            chances=chances,
            time=np.minimum(time, 1),
            hazard=hazard,
            cause=event * rng.integers(1, 3, len(ids)),
            predicted=predicted,
            happened=ndtr(z) < predicted,
        )


# Every public function is tried in each of these.
COMMON = {
    "ordinary": Design(150),
    "few clusters": Design(15),
    "rare events": Design(300, risk=0.02, exposed=0.15),
    "unequal sizes": Design(100, sizes=None),
}
