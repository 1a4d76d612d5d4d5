"""Time to the loss of a tooth, in simulated patients: those with fewer teeth lose them sooner."""

import numpy as np
import pandas as pd

import skics


def simulated_teeth(rng):
    """Return 300 mouths. Smoking raises the hazard most in frail ones, which have few teeth."""
    frailty, smokes = rng.normal(size=300), rng.random(300) < 0.4
    patient = np.arange(300).repeat(np.clip(np.round(15 - 8 * frailty), 2, 28).astype(int))
    molar = rng.random(len(patient)) < 0.3
    log_hazard = (0.5 * frailty + smokes * (0.6 + 0.5 * frailty))[patient] + 0.4 * molar
    lifetime, end = rng.exponential(30 * np.exp(-log_hazard)), rng.uniform(4, 12, 300)[patient]
    columns = {"patient": patient, "smoker": np.where(smokes[patient], "yes", "no"), "molar": molar}
    return pd.DataFrame(columns | {"years": np.minimum(lifetime, end), "lost": lifetime <= end})


teeth = simulated_teeth(np.random.default_rng(0))
labels = {"smoker": "Smoking", ("smoker", "no"): "Non-smoker", ("smoker", "yes"): "Smoker"}
labels |= {"molar": "Molar", "time": "Years", "Survival": "Share of teeth that remain"}

model = skics.ClusterWeightedCoxRegression(formula="Surv(years, lost) ~ smoker + molar")
model.fit(teeth, groups="patient")
print(ratios := model.report(exponentiate=True, labels=labels, layout="journal"), end="\n\n")
print(skics.diagnostics.weighting_test(model, teeth, groups="patient"), end="\n\n")

curves = skics.stats.kaplan_meier("years", "lost", by="smoker", groups="patient", data=teeth)
print((areas := curves.restricted_mean(10).report(labels, scale="difference")).table.to_string())

skics.save_table(curves.report(labels), "teeth_1.docx", title="Table 1. Years to loss")
skics.save_table(ratios, "teeth_2.docx", title="Table 2. Hazard ratios for the loss of a tooth")
skics.save_table(areas, "teeth_3.docx", title="Table 3. Years that a tooth lasts, of the first ten")
curves.plot(risk_table="events", labels=labels)[0].figure.savefig("tooth_loss.png")
