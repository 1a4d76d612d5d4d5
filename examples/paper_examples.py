"""The two simulated examples of Nevalainen, Datta and Oja. It saves one picture here."""

import argparse

import numpy as np
from matplotlib import pyplot

from skics import stats

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--runs", type=int, default=20_000, help="simulated data sets for each figure")
runs = parser.parse_args().runs
rng = np.random.default_rng(0)


def covariances():
    """Estimate a true covariance of 0, where a cluster is large only if both its means are."""
    centres = rng.normal(size=(100, 2))
    groups = np.arange(100).repeat(np.where((centres > 1).all(axis=1), 10, 1))
    Y = centres[groups] + rng.normal(size=(len(groups), 2))
    products = (Y - Y.mean(axis=0)).prod(axis=1)
    return products.mean(), stats.mean(products, groups=groups), stats.cov(Y, groups=groups)[0, 1]


def sample(n_clusters=20, small=5, large=15):
    """Draw values of true mean 0, where the clusters above it are the large ones."""
    centres = rng.normal(size=n_clusters)
    groups = np.arange(n_clusters).repeat(np.where(centres < 0, small, large))
    return centres[groups] + rng.normal(size=len(groups)), groups


def unbiased_means():
    y, groups = sample()
    return stats.mean(y, groups=groups, weighting="first"), stats.mean(y, groups=groups)


pooled, half_way, proper = np.mean([covariances() for _ in range(runs)], axis=0)
print("Mean estimate of a covariance that is 0:")
print(f"  pooled                          {pooled:6.3f}")
print(f"  weighted, about the pooled mean {half_way:6.3f}")
print(f"  weighted throughout             {proper:6.3f}")

first, weighted = np.var([unbiased_means() for _ in range(runs)], axis=0)
print("Variance of two unbiased means:")
print(f"  first rows                      {first:6.3f}")
print(f"  weighted                        {weighted:6.3f}")

counts = [1, 2, 3, 5, 10, 20, 50, 100]
figure, ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")
for small, large in [(1, 15), (5, 15), (10, 10), (15, 5)]:
    bias = [np.mean([sample(m, small, large)[0].mean() for _ in range(runs // 4)]) for m in counts]
    ax.plot(counts, bias, "o-", label=f"{small} and {large}")
ax.set(xscale="log", xlabel="Number of clusters", ylabel="Bias of the pooled mean")
ax.set_xticks(counts, map(str, counts))
figure.legend(
    title="Sizes of the clusters below and above the mean", loc="outside upper center", ncols=4
)
figure.savefig("pooled_mean_bias.png")
