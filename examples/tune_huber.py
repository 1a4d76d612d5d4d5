"""Tune a Huber regression inside a Pipeline, with clusters kept whole and counted equally."""

import sklearn
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder

import skics
from skics.metrics import cluster_scorer

# Without routing, the ids would reach the splitter alone.
sklearn.set_config(enable_metadata_routing=True)

pbc = skics.datasets.load_pbc_visits()
X = pbc.frame[["sex", "trt", "age", "years"]]

encode = ColumnTransformer(
    [("categories", OneHotEncoder(drop="first", sparse_output=False), ["sex"])],
    remainder="passthrough",
    verbose_feature_names_out=False,
)
pipeline = Pipeline([("encode", encode), ("huber", skics.ClusterWeightedHuberRegressor())])
pipeline.set_output(transform="pandas")  # carries the feature names to the summary

search = GridSearchCV(
    pipeline,
    {"huber__c": [0.5, 1.0, 1.345, 2.0, 3.0]},
    scoring=cluster_scorer("neg_mean_absolute_error"),
    cv=GroupKFold(5),
).fit(X, pbc.target, groups=pbc.groups)

results = search.cv_results_
for c, score in zip(results["param_huber__c"], results["mean_test_score"], strict=True):
    print(f"c = {c:<5}  cluster-weighted absolute error {-score:.4f}")
print(f"\nThe winner has c = {search.best_params_['huber__c']}:")
print(search.best_estimator_["huber"].summary().round(3).to_string())
