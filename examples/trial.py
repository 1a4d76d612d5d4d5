"""Both estimands of a simulated cluster trial, in which large clinics gain more."""

import numpy as np
import pandas as pd

import skics


def simulated_trial(rng):
    """Return 60 clinics of 3 to 60 patients, half of them treated."""
    clinic = np.arange(60).repeat(rng.integers(3, 61, 60))
    age, arm = rng.normal(60, 10, len(clinic)), 1 * (rng.permutation(60)[clinic] < 30)
    gain = arm * np.bincount(clinic)[clinic] / 30
    log_odds = -1 + gain - (age - 60) / 20 + rng.normal(0, 0.3, 60)[clinic]
    recovered = rng.random(len(clinic)) < 1 / (1 + np.exp(-log_odds))
    band = pd.cut(age, [0, 55, 65, 120], labels=["To 55", "55 to 65", "Over 65"])
    columns = {"clinic": clinic, "arm": arm, "age": age, "band": band, "recovered": recovered}
    return pd.DataFrame(columns)


trial = simulated_trial(np.random.default_rng(0))
labels = {"arm": "Arm", ("arm", 0): "Control", ("arm", 1): "Treated", "recovered": "recovery"}
labels |= {"age": "Age", "band": "Age group"}
options = {"groups": "clinic", "data": trial, "by": "arm"}
baseline = skics.stats.table_one(["age", "band"], layout="journal", labels=labels, **options)

model = skics.ClusterWeightedLogisticRegression(formula="recovered ~ arm + age", cov_type="CR2")
means = skics.effects.trial_means(model, trial, treatment="arm", groups="clinic")
print(primary := means.report(labels, scale="difference"), end="\n\n")
effect = skics.effects.treatment_effect(model, trial, treatment="arm", groups="clinic")
print(effect.loc[["gap"], ["estimate", "ci_low", "ci_high", "pvalue"]].round(3), end="\n\n")
print(skics.stats.icc("recovered", **options), end="\n\n")

model.set_params(formula="recovered ~ arm * band + age")
risks = skics.effects.adjusted_means(model, trial, by="arm", within="band", groups="clinic")
print((subgroups := risks.report(labels, scale="difference")).table.to_string())

skics.save_table(baseline, "trial_1.docx", title="Table 1. The patients at baseline")
skics.save_table(primary, "trial_2.docx", title="Table 2. Recovery under both estimands")
skics.save_table(subgroups, "trial_3.docx", title="Table 3. Recovery by age")
risks.plot(scale="difference", labels=labels).figure.savefig("trial.png")
