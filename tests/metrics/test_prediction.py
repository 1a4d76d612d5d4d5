"""Accuracy and calibration, against scikit-learn, statsmodels and numerical derivatives."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit
from sklearn import metrics as theirs

from skics import cluster_weights
from skics.exceptions import DegenerateDataWarning, FewClustersWarning
from skics.metrics import calibration, diagnostic_accuracy
from tests.definitions import cluster_sums, dense_df_of_means
from tests.helpers import classes_named, close, make, numerical_influences, same_summary

X, Y, IDS = make("logistic", n_clusters=40)
RISK, WEIGHTS = expit(X["a"].to_numpy() - 0.3), cluster_weights(IDS)
TESTS = {"a": RISK > 0.5, "b": X["b"].to_numpy() < 0}
pytestmark = pytest.mark.filterwarnings("ignore:.*may be anti-conservative")


def accuracy(predicted, weights):
    (tn, fp), (fn, tp) = theirs.confusion_matrix(Y, predicted, sample_weight=weights)
    return [
        tp / (tp + fn),
        tn / (tn + fp),
        tp / (tp + fp),
        tn / (tn + fn),
        (tp + tn) / sum(weights),
    ]


def calibrated(weights):
    options = {"family": sm.families.Binomial(), "var_weights": weights}
    intercept = sm.GLM(Y, np.ones(len(Y)), offset=logit(RISK), **options).fit(tol=1e-13).params[0]
    slope = sm.GLM(Y, sm.add_constant(logit(RISK)), **options).fit(tol=1e-13).params[1]
    brier = theirs.brier_score_loss(Y, RISK, sample_weight=weights)
    return [brier, weights @ Y / (weights @ RISK), intercept, slope]


def test_one_row_to_a_cluster():
    alone, predicted = {"groups": np.arange(len(Y))}, TESTS["a"]
    scores = (theirs.recall_score, theirs.precision_score, theirs.accuracy_score)
    close(
        diagnostic_accuracy(Y, predicted, **alone).estimate[::2], [f(Y, predicted) for f in scores]
    )
    close(calibration(Y, RISK, **alone).estimate, calibrated(np.ones(len(Y))))


def test_accuracy_and_its_paired_contrasts():
    def values(factors):
        return np.ravel([accuracy(test, WEIGHTS * factors) for test in TESTS.values()])

    moves = numerical_influences(values, IDS)
    close(diagnostic_accuracy(Y, TESTS, groups=IDS, cov_type="CR0").cov, moves.T @ moves, atol=1e-9)
    result, shares = (
        diagnostic_accuracy(Y, TESTS, groups=IDS),
        cluster_sums(WEIGHTS * Y, IDS) / (WEIGHTS @ Y),
    )
    error = np.linalg.norm((moves[:, 5] - moves[:, 0]) / np.sqrt(1 - shares))
    expected = [values(1)[5] - values(1)[0], error, dense_df_of_means(shares[:, None], [1])]
    close(result.contrast().loc["b - a", "sensitivity"][["estimate", "std_error", "df"]], expected)


def test_calibration_and_its_plot():
    moves = numerical_influences(lambda factors: calibrated(WEIGHTS * factors), IDS)
    result = pickle.loads(pickle.dumps(calibration(Y, RISK, groups=IDS)))
    close(result.estimate, calibrated(WEIGHTS))
    close(result.cov, moves.T @ moves * 40 / 39, rtol=1e-5)
    assert classes_named(result) == {"skics.metrics.Calibration"}
    predicted, observed = result.plot().containers[0].lines[0].get_data(orig=False)
    lowest = (
        np.quantile(RISK.repeat(np.rint(2520 * WEIGHTS).astype(int)), 0.1, method="inverted_cdf")
        >= RISK
    )
    assert len(observed) == 10
    close([predicted[0], observed[0]], np.average([RISK, Y], 1, WEIGHTS * lowest))


def test_the_event_is_named_and_labels_may_be_text():
    names = np.array(["no", "yes"])
    expected = diagnostic_accuracy(Y, TESTS["a"], groups=IDS).summary()
    for predicted in (names[TESTS["a"] * 1], TESTS["a"]):
        result = diagnostic_accuracy(names[Y], predicted, groups=IDS, pos_label="yes")
        same_summary(result.summary(), expected)
    assert "the event is yes" in result.report().facts["Outcome"]


def test_refusals():
    with pytest.raises(ValueError, match="choose a threshold"):
        diagnostic_accuracy(Y, RISK, groups=IDS)
    for risks in (2 * RISK, RISK - 0.5, TESTS["a"]):
        with pytest.raises(ValueError, match="must hold probabilities"):
            calibration(Y, risks, groups=IDS)
    for result in (
        diagnostic_accuracy(Y, TESTS["a"], groups=IDS),
        calibration(Y, RISK, groups=IDS),
    ):
        with pytest.raises(ValueError, match="nothing to compare"):
            result.contrast()


def test_certain_predictions_move_in_by_half_a_step():
    votes = RISK.round(1)
    assert votes.min() == 0
    ours, moved = (
        calibration(Y, risks, groups=IDS).estimate for risks in (votes, votes.clip(0.05, 0.95))
    )
    close(ours[2:], moved[2:])
    close(ours["brier"], np.average((Y - votes) ** 2, weights=WEIGHTS))


def test_all_or_none():
    tests = {"all": np.ones(len(Y), dtype=bool), "a": TESTS["a"]}
    result = diagnostic_accuracy(Y, tests, groups=IDS)
    with pytest.warns(DegenerateDataWarning, match="'npv'.*denominator"):
        table = result.summary().loc["all"]
    # No interval may be narrower than that for as many independent rows.
    assert table.loc["sensitivity", "ci_low"] < 0.025 ** (1 / Y.sum())
    assert table.loc["sensitivity", "ci_high"] == 1
    assert table.loc["specificity", "ci_high"] > 1 - 0.025 ** (1 / (len(Y) - Y.sum()))
    with pytest.warns(DegenerateDataWarning), pytest.warns(FewClustersWarning, match="all or none"):
        result.contrast()
    with pytest.warns(DegenerateDataWarning, match="'slope'.*constant"):
        assert (
            calibration(Y, np.full(len(Y), 0.4), groups=IDS).summary()["estimate"].isna().sum() == 1
        )
