"""Compare two models of ascites on out-of-fold predictions, with each patient counted once."""

import numpy as np
import sklearn
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import RocCurveDisplay
from sklearn.model_selection import cross_val_predict

import skics
from skics.model_selection import ClusterKFold

# Without routing, the ids would reach the splitter alone.
sklearn.set_config(enable_metadata_routing=True)

visits = skics.datasets.load_pbc_visits().frame.dropna(subset="ascites")
X, y, ids = visits[["age", "log_bili", "albumin", "protime"]], visits["ascites"], visits["id"]

forest = RandomForestClassifier(30, min_samples_leaf=10, random_state=0)
models = {
    "bilirubin": skics.ClusterWeightedLogisticRegression(formula="~ log_bili"),
    "forest": skics.ClusterWeightedEstimator(CalibratedClassifierCV(forest, cv=ClusterKFold(3))),
}
options = {"cv": ClusterKFold(5), "params": {"groups": ids}, "method": "predict_proba"}
risks = {name: cross_val_predict(model, X, y, **options)[:, 1] for name, model in models.items()}

ax, weights = None, skics.cluster_weights(ids)
for name, risk in risks.items():
    area = skics.metrics.roc_auc(y, risk, groups=ids)
    print(f"Area, {name}: {area.estimate:.2f}, from {np.round(area.confidence_interval(), 2)}")
    ax = RocCurveDisplay.from_predictions(y, risk, sample_weight=weights, name=name, ax=ax).ax_
ax.set(xlabel="1 - specificity", ylabel="Sensitivity")
ax.figure.savefig("prediction.png")

gain = skics.metrics.roc_auc(y, risks["forest"], baseline=risks["bilirubin"], groups=ids)
brier = skics.stats.ttest_rel((y - risks["forest"]) ** 2, (y - risks["bilirubin"]) ** 2, groups=ids)
print(f"Gain in area: {gain.estimate:.3f}, p = {gain.pvalue:.2g}")
print(f"Change in squared error: {brier.estimate:.3f}, p = {brier.pvalue:.2g}", end="\n\n")

tests = {name: risk > 0.2 for name, risk in risks.items()}
print(skics.metrics.diagnostic_accuracy(y, tests, groups=ids), end="\n\n")
calibration = skics.metrics.calibration(y, risks["forest"], groups=ids)
print(calibration)
calibration.plot().figure.savefig("calibration_plot.png")
