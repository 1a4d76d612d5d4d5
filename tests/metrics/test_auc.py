import pickle

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from skics import cluster_weights
from skics.exceptions import DegenerateDataWarning
from skics.metrics import roc_auc
from tests.definitions import jackknife_error, size_weights
from tests.helpers import close, make

X, Y, GROUPS = make("logistic")


def area(y, scores, weights):
    return lambda kept=True: roc_auc_score(y, scores, sample_weight=weights * kept)


@pytest.mark.slow
@pytest.mark.parametrize("weighting", ["cluster", "observation", "first"])
@pytest.mark.parametrize("digits", [0, 9])
def test_against_scikit_learn_and_refits(weighting, digits):
    first, second = (X[name].round(digits) for name in "ab")
    one, other = (
        area(Y, scores, cluster_weights(GROUPS, weighting=weighting)) for scores in (first, second)
    )
    result = roc_auc(
        np.array(["no", "yes"])[Y], first, pos_label="yes", groups=GROUPS, weighting=weighting
    )
    close([result.estimate, result.standard_error], [one(), jackknife_error(one, GROUPS)])
    paired = roc_auc(Y, first, groups=GROUPS, baseline=second, weighting=weighting)
    error = jackknife_error(lambda kept: one(kept) - other(kept), GROUPS)
    close([paired.estimate, paired.standard_error], [one() - other(), error])
    # Each interval reaches the null value just where the test rejects it.
    close(
        np.abs(
            np.subtract(
                pickle.loads(pickle.dumps(result)).confidence_interval(1 - result.pvalue), 0.5
            )
        ).min(),
        0,
        atol=1e-6,
    )
    close(np.abs(paired.confidence_interval(1 - paired.pvalue)).min(), 0, atol=1e-6)


def test_degenerate_data():
    for y, scores, message in [(Y, Y, "never changes"), (GROUPS == 0, X["a"], "one cluster only")]:
        with pytest.warns(DegenerateDataWarning, match=message):
            result = roc_auc(y, scores, groups=GROUPS)
        close(result.estimate, area(y, scores, size_weights(GROUPS))())
        assert np.isnan([result.pvalue, *result.confidence_interval()]).all()
    with pytest.raises(ValueError, match="y_true must have two classes"):
        roc_auc(GROUPS % 3, X["a"], groups=GROUPS)
