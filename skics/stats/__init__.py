"""Summaries and tests for a typical member of a typical cluster, in the style of scipy.stats."""

from skics._core.results import ConfidenceInterval
from skics._estimates.results import TestResult
from skics.stats._categories import chi2_contingency, chisquare
from skics.stats._compare_means import f_oneway, levene, ttest_ind
from skics.stats._compare_ranks import kruskal, ranksums
from skics.stats._correlation import kendalltau, pearsonr, spearmanr
from skics.stats._curve_result import CurveResult, KaplanMeierResult
from skics.stats._curves import cumulative_incidence, kaplan_meier, mean_count, nelson_aalen
from skics.stats._describe import describe
from skics.stats._ecdf import ECDFResult, ecdf
from skics.stats._hodges_lehmann import hodges_lehmann
from skics.stats._icc import icc
from skics.stats._informative import informative_size_test
from skics.stats._logrank import gray_test, logrank
from skics.stats._moments import corrcoef, cov, mean, sem, std, var
from skics.stats._one_sample import sign_test, ttest_1samp, ttest_rel, wilcoxon
from skics.stats._quantiles import median, quantile, trim_mean
from skics.stats._ranks import rankdata, signed_rank
from skics.stats._resampling import BootstrapResult, bootstrap, resample_test
from skics.stats._table_one import table_one

__all__ = [
    "BootstrapResult",
    "ConfidenceInterval",
    "CurveResult",
    "ECDFResult",
    "KaplanMeierResult",
    "TestResult",
    "bootstrap",
    "chi2_contingency",
    "chisquare",
    "corrcoef",
    "cov",
    "cumulative_incidence",
    "describe",
    "ecdf",
    "f_oneway",
    "gray_test",
    "hodges_lehmann",
    "icc",
    "informative_size_test",
    "kaplan_meier",
    "kendalltau",
    "kruskal",
    "levene",
    "logrank",
    "mean",
    "mean_count",
    "median",
    "nelson_aalen",
    "pearsonr",
    "quantile",
    "rankdata",
    "ranksums",
    "resample_test",
    "sem",
    "sign_test",
    "signed_rank",
    "spearmanr",
    "std",
    "table_one",
    "trim_mean",
    "ttest_1samp",
    "ttest_ind",
    "ttest_rel",
    "var",
    "wilcoxon",
]
