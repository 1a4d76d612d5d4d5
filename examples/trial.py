"""Both estimands of a simulated cluster trial, in which large clinics gain more."""

import numpy as np
import pandas as pd

import skics

# These data are simulated: 60 clinics of 3 to 60 patients, half of them treated.
rng = np.random.default_rng(0)
clinic = np.arange(60).repeat(rng.integers(3, 61, 60))
trial = pd.DataFrame({"clinic": clinic, "age": rng.normal(60, 10, len(clinic))})
trial["arm"] = np.where(rng.permutation(60)[clinic] < 30, "control", "treated")
trial["size"] = trial.groupby("clinic")["age"].transform("size")
gain = (trial["arm"] == "treated") * trial["size"] / 30
log_odds = -1 + gain - (trial["age"] - 60) / 20 + rng.normal(0, 0.3, 60)[clinic]
trial["recovered"] = rng.random(len(trial)) < 1 / (1 + np.exp(-log_odds))

model = skics.ClusterWeightedLogisticRegression(formula="recovered ~ arm + age", cov_type="CR2")
print(model.fit(trial, groups="clinic").report(exponentiate=True), end="\n\n")

effect = skics.effects.treatment_effect(model, trial, treatment="arm", groups="clinic")
print(effect[["estimate", "ci_low", "ci_high", "pvalue"]].round(3), end="\n\n")

icc = skics.stats.icc("recovered", by="arm", groups="clinic", data=trial)
print(f"ICC: {icc.estimate:.3f}, from {np.round(icc.confidence_interval(), 3)}")

trial["age group"] = pd.cut(trial["age"], [0, 55, 65, 120], labels=["To 55", "55 to 65", "Over 65"])
model.set_params(formula="recovered ~ arm * `age group` + age")
risks = skics.effects.adjusted_means(model, trial, by="arm", within="age group", groups="clinic")
print(f"Interaction with age: p = {risks.interaction_test().pvalue:.2f}")
risks.plot(scale="difference").figure.savefig("trial.png")
