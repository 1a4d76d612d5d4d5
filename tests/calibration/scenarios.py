"""How the data are made, and what is true of them."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import scipy.stats
import statsmodels.api as sm
from scipy.optimize import fsolve

from skics.datasets import make_informative_clusters


@dataclass(frozen=True)
class Scenario:
    n_clusters: int
    mechanism: str
    noise: str

    def simulate(self, rng, n_clusters=None, informative=True):
        """Return a cluster-level and a row-level covariate, outcomes of each kind, and ids."""
        n_clusters = n_clusters or self.n_clusters
        if self.mechanism == "spread":
            X, y, groups = _size_tied_to_spread(rng, n_clusters, informative)
        else:
            made = make_informative_clusters(
                n_clusters,
                mechanism=self.mechanism,
                noise=self.noise,
                strength=float(informative),
                random_state=rng,
            )
            X, y, groups = made.data.to_numpy(), made.target.to_numpy(), made.groups.to_numpy()
        binary, counts = _outcomes(rng, y)
        return SimpleNamespace(
            X=X,
            y=y,
            binary=binary,
            counts=counts,
            groups=groups,
            rng=rng,
            between=rng.permutation(n_clusters)[groups],
            within=rng.integers(6, size=len(y)),
            unrelated=rng.normal(size=n_clusters)[groups] + rng.normal(size=len(y)),
        )

    def truth(self, n_clusters):
        """Return true values: from theory, or from other libraries on very many first rows.

        In every mechanism a cluster's first row is distributed as a typical member.
        """
        data = self.simulate(np.random.default_rng(0), n_clusters)
        first = np.unique(data.groups, return_index=True)[1]
        X, y, Z = data.X[first], data.y[first], sm.add_constant(data.X[first])
        is_symmetric = self.noise != "skewed"
        return SimpleNamespace(
            linear=np.array([1, 0.5, 0.5]),
            huber=np.array([1 if is_symmetric else _huber_centre(y - X.sum(axis=1) / 2), 0.5, 0.5]),
            logistic=sm.GLM(data.binary[first], Z, sm.families.Binomial()).fit().params,
            poisson=sm.GLM(data.counts[first], Z, sm.families.Poisson()).fit().params,
            mean=1.0,
            median=1.0 if is_symmetric else np.median(y),
            pseudomedian=1.0 if is_symmetric else np.median(y[1:] + y[:-1]) / 2,
            **{
                name: getattr(scipy.stats, name)(X.sum(axis=1), y).statistic
                for name in ("pearsonr", "spearmanr", "kendalltau")
            },
        )


@dataclass(frozen=True)
class Exposure:
    """Some clusters, chosen at random, are exposed to something that has no effect."""

    n_clusters: int
    mechanism: str  # such as "4 exposed"
    noise: str  # the sizes: "informative", or "very unequal"

    def simulate(self, rng, informative=True):
        data = Scenario(self.n_clusters, "latent", "normal").simulate(rng)
        if self.noise == "very unequal":
            sizes = np.ceil(np.minimum(rng.lognormal(1.3, 1.2, self.n_clusters), 200)).astype(int)
            data.groups = np.arange(self.n_clusters).repeat(sizes)
            data.X = rng.normal(size=(sizes.sum(), 2))
            effects = rng.normal(size=self.n_clusters)[data.groups]
            data.y = 1 + data.X[:, 1] / 2 + effects + rng.normal(size=sizes.sum())
            data.binary, data.counts = _outcomes(rng, data.y)
        is_exposed = rng.permutation(self.n_clusters) < int(self.mechanism.split()[0])
        data.X = np.column_stack([is_exposed[data.groups], data.X[:, 1]])
        return data

    def truth(self, n_clusters):
        return None


def _outcomes(rng, y):
    return (y > 1).astype(float), rng.poisson(np.exp(0.4 * np.minimum(y, 5)))


def _size_tied_to_spread(rng, n_clusters, informative):
    """30% of clusters have 12 rows and, if `informative`, four times the spread; others 2 rows."""
    is_large = rng.random(n_clusters) < 0.3
    groups = np.arange(n_clusters).repeat(np.where(is_large, 12, 2))
    is_wide = is_large if informative else rng.permutation(is_large)
    X = np.column_stack([rng.normal(size=n_clusters)[groups], rng.normal(size=len(groups))])
    error = rng.normal(size=n_clusters)[groups] + rng.normal(size=len(groups))
    return X, 1 + X.sum(axis=1) / 2 + error * np.where(is_wide, 4, 1)[groups], groups


def _huber_centre(values, c=1.345):
    target = scipy.stats.norm.expect(lambda z: min(z * z, c * c))

    def equations(guess):
        psi = np.clip((values - guess[0]) / guess[1], -c, c)
        return psi.mean(), (psi**2).mean() - target

    return fsolve(equations, [values.mean(), values.std()])[0]


MECHANISMS, NOISES = ("latent", "size", "outcome"), ("normal", "heavy", "skewed")
# A Latin square: each number of clusters meets every mechanism and noise; each pair occurs once.
SQUARE = [
    Scenario(n_clusters, MECHANISMS[column], NOISES[(row + column) % 3])
    for row, n_clusters in enumerate((15, 50, 300))
    for column in range(3)
]
DIAGONAL = SQUARE[::4]
EXPOSURES = [
    Exposure(24, "3 exposed", "informative"),
    Exposure(100, "4 exposed", "informative"),
    Exposure(100, "4 exposed", "very unequal"),
    Exposure(100, "50 exposed", "very unequal"),
    Exposure(100, "50 exposed", "informative"),
]
HUNDRED = [Scenario(100, "latent", "normal"), Scenario(100, "spread", "normal")]
