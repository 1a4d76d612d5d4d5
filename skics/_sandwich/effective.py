"""How many clusters each term really rests on, judged from the design alone.

A cluster's partial leverage h_i is its share of the information about a term, and the effective
number of clusters is 1 / sum(h_i^2). No h_i exceeds the cluster's whole leverage, which is cheaper.
"""

import numpy as np

from skics._core.arrays import EPS, Array, block_rows
from skics._core.clusters import Clusters
from skics._fitting.design import Design

# Four exposed clusters give about 4.4. A higher bar would catch the tails of ordinary curves too.
FEW_EFFECTIVE = 6


def effective_clusters(design: Design, weights: Array, clusters: Clusters) -> Array:
    """Return the effective number of clusters for each column; infinity if it is surely not few."""
    if FEW_EFFECTIVE * clusters.sum(weights * design.squared_lengths()).max() <= 1:
        return np.full(design.width, np.inf)
    terms = design.terms()
    lengths = np.linalg.norm(terms, axis=1)
    coef = design.block_basis @ (terms.T / np.where(lengths > 0, lengths, 1))
    squares = np.zeros(design.width)
    for _, pieces in clusters.batches(block_rows(design.width) // 4):
        partial_leverage = np.zeros(())
        for rows, present in pieces:
            partialled = design.block(rows.ravel()).times(coef).reshape(*rows.shape, -1)
            partial_leverage = partial_leverage + (weights[rows] * present)[:, None] @ partialled**2
        squares += (partial_leverage**2).sum(axis=(0, 1))
    return 1 / np.maximum(squares, EPS)
