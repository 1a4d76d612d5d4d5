"""With 27 litters the default sandwich is too confident; CR2 corrects it."""

import skics

pups = skics.datasets.load_rat_pups()
model = skics.ClusterWeightedLinearRegression(cov_type="CR2").fit(
    pups.data, pups.target, pups.groups
)

print(f"Weights of pups in {model.n_clusters_} litters, with CR2 errors and Satterthwaite df:")
print(model.summary().round(3).to_string())

print("\nDoes either dose differ from the control?")
print(model.wald_test(["low", "high"]))

new = pups.data.drop_duplicates().query("female == 1")
low, high = model.predict_interval(new).T
print("\nMean weight of a typical female pup, with 95% limits:")
print(new.assign(mean=model.predict(new), ci_low=low, ci_high=high).round(2).to_string(index=False))
