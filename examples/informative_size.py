"""Two pictures of informative size, in the PBC visits."""

import skics

visits = skics.datasets.load_pbc_visits().frame
y, patients = visits["log_bili"], visits["id"]

display = skics.diagnostics.ClusterSizeDisplay.from_data(y, groups=patients)
display.ax_.set(xlabel="Number of visits", ylabel="The patient's mean log bilirubin")
display.figure_.savefig("cluster_size.png")

ax = None
for weighting, label in [("cluster", "A typical patient"), ("observation", "A typical visit")]:
    ax = skics.stats.ecdf(y, groups=patients, weighting=weighting).plot(ax, label=label)[0].axes
ax.set_xlabel("Log bilirubin")
ax.legend()
ax.figure.savefig("distributions.png")
