"""Time to the loss of a tooth, in simulated patients: those with fewer teeth lose them sooner."""

import numpy as np
import pandas as pd

import skics

# These data are simulated. Smoking raises the hazard most in frail mouths, which have few teeth.
rng = np.random.default_rng(0)
frailty, smokes = rng.normal(size=300), rng.random(300) < 0.4
patient = np.arange(300).repeat(np.clip(np.round(15 - 8 * frailty), 2, 28).astype(int))
teeth = pd.DataFrame({"patient": patient, "molar": rng.random(len(patient)) < 0.3})
teeth["smoker"] = np.where(smokes[patient], "yes", "no")
log_hazard = (0.5 * frailty + smokes * (0.6 + 0.5 * frailty))[patient] + 0.4 * teeth["molar"]
lifetime, follow_up = rng.exponential(30 * np.exp(-log_hazard)), rng.uniform(4, 12, 300)[patient]
teeth["years"], teeth["lost"] = np.minimum(lifetime, follow_up), lifetime <= follow_up

model = skics.ClusterWeightedCoxRegression(formula="Surv(years, lost) ~ smoker + molar")
labels = {"smoker[T.yes]": "Smoker", "molar": "Molar"}
print(model.fit(teeth, groups="patient").report(exponentiate=True, labels=labels), end="\n\n")
print(skics.diagnostics.weighting_test(model, teeth, groups="patient"), end="\n\n")

curves = skics.stats.kaplan_meier("years", "lost", by="smoker", groups="patient", data=teeth)
print(curves.restricted_mean(10))
ax = curves.plot(risk_table=True)[0].axes
ax.set(xlabel="Years", ylabel="Share of teeth that remain")
ax.figure.savefig("tooth_loss.png")
