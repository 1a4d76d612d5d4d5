"""A simulated therapy that sicker patients get more often, and that adds 2 to their score."""

import numpy as np
import pandas as pd

import skics


def simulated_clinics(rng):
    """Return 120 clinics. The rural ones are smaller, treat less, and have lower scores."""
    is_rural = rng.random(120) < 0.4
    clinic = np.arange(120).repeat(2 + rng.poisson(np.where(is_rural, 4, 14)))
    age, severity = rng.normal(60, 10, len(clinic)), rng.normal(size=len(clinic))
    rural = is_rural[clinic]
    treated = rng.logistic(size=len(clinic)) < 0.7 * severity - (age - 60) / 30 - 0.6 * rural
    noise = rng.normal(size=120)[clinic] + rng.normal(0, 3, len(clinic))
    score = 50 + 2 * treated - 4 * severity - (age - 60) / 10 - 2 * rural + noise
    columns = {"clinic": clinic, "rural": rural, "age": age, "severity": severity}
    return pd.DataFrame(columns).assign(therapy=np.where(treated, "Yes", "No"), score=score)


patients = simulated_clinics(np.random.default_rng(0))
crude = skics.ClusterWeightedLinearRegression(formula="score ~ therapy")
print(f"Crude difference: {crude.fit(patients, groups='clinic').coef_[0]:.2f}", end="\n\n")

confounders = "age + severity + rural"
model = skics.ClusterWeightedLinearRegression(formula=f"score ~ therapy + {confounders}")
means = skics.effects.causal_means(
    model, patients, treatment="therapy", propensity=confounders, groups="clinic"
)
print(means.report(scale="difference"), end="\n\n")
print(means.balance().round(2))
means.plot_balance().figure.savefig("balance.png")
