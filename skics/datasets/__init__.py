"""Real and simulated data with informative cluster size."""

from skics.datasets._bundled import load_pbc_visits, load_rat_pups

__all__ = ["load_pbc_visits", "load_rat_pups"]
