"""Cross-validated scores, whose truth is the fitted models' error on new clusters."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, log_expit, logit, roots_hermitenorm

from skics.model_selection import ClusterKFold, compare_models
from tests.calibration.calls import call, misses, rejects, survival
from tests.helpers import Cox, Linear, Logistic

NODES, MASSES = roots_hermitenorm(30)
MASSES /= MASSES.sum()
STRATIFIED = ClusterKFold(stratify=True)


def true_score(model, X, y, d, score_of, cv=None):
    """Average a function of each fold's parameters, over the clusters that the fold holds out."""
    ids, total = d.ids["groups"], 0.0
    for train, test in (cv or ClusterKFold()).split(X, y, ids):
        params = model(cov_type=None).fit(X[train], y[train], ids[train]).params_
        total += len(np.unique(ids[test])) * score_of(params)
    return total / d.design.n_clusters


def interval(model, X, y, d, **options):
    return compare_models(model(), X, y, **d.ids, **options).summary()


@call("compare_models, squared error")
def squared_error(d, t_df=None):
    """Neither x nor the intercept has an effect, so all that is fitted adds to the error."""
    X, y, variance = d.x[:, None], d.z, 1
    if t_df:
        y, variance = stats.t.ppf(stats.norm.cdf(y), t_df), t_df / (t_df - 2)
    truth = true_score(Linear, X, y, d, lambda params: -variance - params @ params)
    return misses(interval(Linear, X, y, d), truth)


@call("compare_models, absolute error")
def absolute_error(d):
    def score_of(params):
        spread = np.hypot(1, params[1])
        return -stats.foldnorm.mean(abs(params[0]) / spread, scale=spread)

    X = d.x[:, None]
    found = interval(Linear, X, d.z, d, scoring="neg_mean_absolute_error")
    return misses(found, true_score(Linear, X, d.z, d, score_of))


@call("compare_models, log loss")
def log_loss(d):
    def score_of(params):
        eta, risk = params[0] + params[1] * NODES, d.design.risk
        return MASSES @ (risk * log_expit(eta) + (1 - risk) * log_expit(-eta))

    X = d.x[:, None]
    found = interval(Logistic, X, d.event, d, cv=STRATIFIED)
    return misses(found, true_score(Logistic, X, d.event, d, score_of, STRATIFIED))


@call("compare_models, area under the ROC curve")
def area(d):
    return misses(
        interval(Logistic, d.x[:, None], d.event, d, scoring="roc_auc", cv=STRATIFIED), 0.5
    )


def area_of_a_real_predictor(d):
    """A fit that rises with x has the area of x itself, whatever its coefficients."""
    grid = np.linspace(-7, 7, 2001)
    risks, density = expit(logit(d.design.risk) + grid), stats.norm.pdf(grid)
    events, others = (density * share / (density @ share) for share in (risks, 1 - risks))
    truth = events @ (np.cumsum(others) - others / 2)
    found = interval(Logistic, d.x[:, None], d.happened, d, scoring="roc_auc", cv=STRATIFIED)
    return misses(found, truth)


def concordance(d):
    return misses(interval(Cox, d.x[:, None], survival(d), d), 0.5)


def paired(d, columns, slopes):
    """Return the contrast of two models, each of some of x and `other`, and its truth."""
    X = np.column_stack([d.x, d.other])
    y, truths, models = X @ slopes + d.z, [], {}
    for name, own in columns.items():

        def score_of(params, own=own):
            errors = np.array(slopes, float)
            errors[own] -= params[1:]
            return -1 - params[0] ** 2 - errors @ errors

        truths.append(true_score(Linear, X[:, own], y, d, score_of))
        models[name] = Linear(formula="~ " + " + ".join("xw"[at] for at in own))
    scores = compare_models(models, pd.DataFrame(X, columns=[*"xw"]), y, **d.ids)
    return scores.contrast(), truths[1] - truths[0]


@call("compare_models, two equally good models")
def equally_good(d):
    return misses(*paired(d, {"first": [0], "second": [1]}, [0.5, 0.5]))


def nested(d):
    return misses(*paired(d, {"smaller": [0], "larger": [0, 1]}, [0.5, 0]))


def needless_term_wins(d):
    contrast = paired(d, {"smaller": [0], "larger": [0, 1]}, [0.5, 0])[0]
    return rejects(contrast) * (contrast["estimate"].to_numpy() > 0)
