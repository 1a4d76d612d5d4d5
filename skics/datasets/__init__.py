"""Real and simulated data with informative cluster size."""

from skics.datasets._bundled import load_pbc_visits, load_rat_pups
from skics.datasets._simulate import make_informative_clusters

__all__ = ["load_pbc_visits", "load_rat_pups", "make_informative_clusters"]
