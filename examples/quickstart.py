"""Odds ratios for a typical patient, from a table of clinic visits."""

import skics

visits = skics.datasets.load_pbc_visits().frame
model = skics.ClusterWeightedLogisticRegression(
    formula="ascites ~ sex + I(age / 10)", cov_type="CR2", nan_policy="omit"
)
print(model.fit(visits, groups="id").report(exponentiate=True))
