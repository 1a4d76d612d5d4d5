"""Estimators and statistics for clustered data with informative cluster size."""

from skics import _earlier_formats as _earlier_formats  # converts stored objects as they load
from skics import datasets, diagnostics, effects, exceptions, metrics, model_selection, stats
from skics._display.report import Report
from skics._display.save import save_table
from skics._estimates.estimates import Estimates
from skics._estimators.cox import ClusterWeightedCoxRegression
from skics._estimators.fine_gray import ClusterWeightedFineGrayRegression
from skics._estimators.gamma import ClusterWeightedGammaRegressor
from skics._estimators.huber import ClusterWeightedHuberRegressor
from skics._estimators.linear import ClusterWeightedLinearRegression
from skics._estimators.logistic import ClusterWeightedLogisticRegression
from skics._estimators.merging import merge_reports
from skics._estimators.ordinal import ClusterWeightedOrdinalRegression
from skics._estimators.poisson import ClusterWeightedPoissonRegressor
from skics._estimators.pooling import PooledModel, pool
from skics._estimators.quantile import ClusterWeightedQuantileRegressor
from skics._estimators.resampler import WithinClusterResampler
from skics._estimators.weighted import ClusterWeightedEstimator
from skics._inputs.membership import cluster_weights

__version__ = "0.5.0"

__all__ = [
    "ClusterWeightedCoxRegression",
    "ClusterWeightedEstimator",
    "ClusterWeightedFineGrayRegression",
    "ClusterWeightedGammaRegressor",
    "ClusterWeightedHuberRegressor",
    "ClusterWeightedLinearRegression",
    "ClusterWeightedLogisticRegression",
    "ClusterWeightedOrdinalRegression",
    "ClusterWeightedPoissonRegressor",
    "ClusterWeightedQuantileRegressor",
    "Estimates",
    "PooledModel",
    "Report",
    "WithinClusterResampler",
    "cluster_weights",
    "datasets",
    "diagnostics",
    "effects",
    "exceptions",
    "merge_reports",
    "metrics",
    "model_selection",
    "pool",
    "save_table",
    "stats",
]
