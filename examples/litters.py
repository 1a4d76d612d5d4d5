"""The share of light pups in 27 litters of rats, from a table with one row for each litter."""

import pandas as pd

import skics

pups = skics.datasets.load_rat_pups().frame.assign(light=lambda d: d["weight"] < 6)
litters = pups.groupby(["litter", "treatment"], as_index=False)["light"].agg(light="sum", n="size")
litters["dose"] = pd.Categorical(litters["treatment"], ["Control", "Low", "High"])

model = skics.ClusterWeightedLogisticRegression(formula="light ~ dose", cov_type="CR2")
rows = {"groups": "litter", "trials": "n"}
print(model.fit(litters, **rows).report(exponentiate=True), end="\n\n")
print(model.term_tests().round(2), end="\n\n")

risks = skics.effects.adjusted_means(model, litters, by="dose", **rows)
print(risks.contrast()[["estimate", "ci_low", "ci_high"]].round(2))
ax = risks.plot()
ax.set(xlabel="Share of light pups in a typical litter", ylabel="Dose")
ax.figure.savefig("litters.png")
