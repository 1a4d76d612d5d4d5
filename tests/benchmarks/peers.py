"""Other libraries' fits, with ready-made weights and their fastest settings.

Each function returns a call that gives the parameters and, if it has one, their covariance.
"""

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor


def glum(data, y, family):
    def run():
        model = GeneralizedLinearRegressor(family=family, alpha=0, solver="irls-ls")
        model.fit(data.X, y, sample_weight=data.weights)
        covariance = model.covariance_matrix(
            data.X, y, sample_weight=data.weights, clusters=data.groups
        )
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
        if logistic:
            model = sm.GLM(data.binary, design, sm.families.Binomial(), var_weights=data.weights)
        else:
            model = sm.WLS(data.y, design, data.weights, hasconst=True)
        fit = model.fit(
            method="newton" if logistic else "qr",
            cov_type="cluster",
            cov_kwds={"groups": data.groups},
        )
        return fit.params, fit.cov_params()

    return run


def scikit_learn(model, X, y, weights):
    def run():
        model.fit(X, y, sample_weight=weights)
        return np.append(model.intercept_, model.coef_), None

    return run
