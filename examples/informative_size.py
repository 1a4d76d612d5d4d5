"""From plot to test to model to table, on the PBC visits. It saves three pictures here."""

from matplotlib import pyplot

import skics
from skics import diagnostics, stats

pbc = skics.datasets.load_pbc_visits()
X, y, patients = pbc.data, pbc.target, pbc.groups

# 1. Look.
diagnostics.ClusterSizeDisplay.from_data(y, groups=patients).figure_.savefig("cluster_size.png")
figure, ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")
for weighting, label in [("cluster", "A typical patient"), ("observation", "A typical visit")]:
    stats.ecdf(y, groups=patients, weighting=weighting).plot(ax, label=label)
ax.set_xlabel("Log bilirubin")
ax.legend()
figure.savefig("distributions.png")

# 2. Test, without covariates and with them.
print(stats.informative_size_test(y, groups=patients, rng=0), end="\n\n")
model = skics.ClusterWeightedLinearRegression()
print(diagnostics.weighting_test(model, X, y, groups=patients), end="\n\n")

# 3. Model.
fits = {
    "A typical patient": model.fit(X, y, patients),
    "A typical visit": skics.ClusterWeightedLinearRegression(weighting="observation").fit(
        X, y, patients
    ),
}
diagnostics.CoefficientDisplay.from_estimators(fits, terms=list(X)).figure_.savefig(
    "coefficients.png"
)

# 4. Tabulate.
print(diagnostics.compare_methods(X, y, groups=patients, random_state=0).round(3).to_string())
