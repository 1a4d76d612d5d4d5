"""Other libraries' fits, with ready-made weights and their fastest settings.

Each function returns a call that gives the parameters and, if it has one, their covariance.
"""

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor


def glum(data, y, family, solver=None):
    solver = solver or ("auto" if family == "normal" else "lbfgs")

    def run():
        model = GeneralizedLinearRegressor(family=family, alpha=0, solver=solver)
        model.fit(data.X, y, sample_weight=data.weights)
        covariance = model.covariance_matrix(
            data.X, y, sample_weight=data.weights, clusters=data.groups
        )
        covariance = covariance * (1 - len(covariance) / data.weights.sum())  # its own factor
        return np.append(model.intercept_, model.coef_), covariance

    return run


def fixest(data):
    names = [f"x{j}" for j in range(data.X.shape[1])]
    frame = pd.DataFrame(data.X, columns=names).assign(y=data.y, g=data.groups, w=data.weights)

    def run():
        model = pyfixest.feols(
            f"y ~ {' + '.join(names)}",
            frame,
            weights="w",
            vcov={"CRV1": "g"},
            lean=True,
            copy_data=False,
            store_data=False,
        )
        return model.coef().to_numpy(), np.diag(model.se() ** 2)

    return run


def statsmodels(data, logistic=False):
    design = sm.add_constant(data.X)

    def run():
        clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data.groups}}
        if logistic:
            family = sm.families.Binomial()
            model = sm.GLM(data.binary, design, family, var_weights=data.weights, hasconst=True)
            fit = model.fit(method="lbfgs", max_start_irls=0, **clustered)
        else:
            fit = sm.WLS(data.y, design, data.weights, hasconst=True).fit(**clustered)
        return fit.params, fit.cov_params()

    return run


def scikit_learn(model, X, y, weights):
    def run():
        model.fit(X, y, sample_weight=weights)
        return np.append(model.intercept_, model.coef_), None

    return run
