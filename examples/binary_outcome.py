"""Odds ratios for ascites, in a typical visit and in a typical patient."""

import skics

visits = skics.datasets.load_pbc_visits().frame.dropna(subset="ascites")
X = visits[["id", "trt", "age", "female", "years"]]

for weighting, whom in [("observation", "visit"), ("cluster", "patient")]:
    model = skics.ClusterWeightedLogisticRegression(
        weighting=weighting, cov_type="CR3", groups_column="id"
    )
    table = model.fit(X, visits["ascites"]).summary(exponentiate=True)
    print(f"Odds ratios for a typical {whom}:")
    print(table[["estimate", "ci_low", "ci_high", "pvalue"]].round(3).to_string(), end="\n\n")
