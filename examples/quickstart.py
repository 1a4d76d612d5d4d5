"""What pooling the rows gets wrong, on real clinical data."""

import pandas as pd

import skics

pbc = skics.datasets.load_pbc_visits()
X, y, patients = pbc.data, pbc.target, pbc.groups

fits = {
    # Pooling takes every visit for a patient of its own.
    "pooled": skics.ClusterWeightedLinearRegression().fit(X, y, groups=range(len(y))),
    "weighted": skics.ClusterWeightedLinearRegression().fit(X, y, groups=patients),
    "Huber": skics.ClusterWeightedHuberRegressor().fit(X, y, groups=patients),
    "resampled": skics.WithinClusterResampler(random_state=0).fit(X, y, groups=patients),
}
summaries = {name: fit.summary() for name, fit in fits.items()}
cell = "{0[estimate]:.3f} ({0[std_error]:.3f})".format
table = pd.DataFrame({name: summary.apply(cell, axis=1) for name, summary in summaries.items()})

print(
    f"Log bilirubin at {len(y):,} visits of {patients.nunique()} patients: estimate (std. error)\n"
)
print(table.rename_axis(None).to_string())

bilirubin = pbc.frame["bili"]
age = {name: summary.loc["age", "pvalue"] for name, summary in summaries.items()}
print(f"""
Why they differ: sicker patients have fewer visits, so pooling over-counts the healthier
ones. Mean bilirubin is {bilirubin.mean():.2f} over visits, but \
{skics.stats.mean(bilirubin, groups=patients):.2f} over patients.
The last three columns count each patient once, and allow for a patient's visits being alike.
Pooled, age seems to matter (p = {age["pooled"]:.1g}); weighted, there is no sign that it does \
(p = {age["weighted"]:.2f}).""")
