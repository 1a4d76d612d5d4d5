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
print(effect[["estimate", "ci_low", "ci_high", "pvalue"]].round(3))

ax = None
for weighting, label in [("cluster", "Average clinic"), ("observation", "Average patient")]:
    model.set_params(weighting=weighting)
    means = skics.effects.adjusted_means(model, trial, by="arm", groups="clinic")
    ax = means.plot(ax, label=label)
ax.set_ylabel("Share recovered, with 95% interval")
ax.legend()
ax.figure.savefig("trial.png")
