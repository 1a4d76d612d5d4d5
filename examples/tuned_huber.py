"""From a data frame to a tuned Huber pipeline, its nested cross-validation, and its table."""

import sklearn
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import skics

sklearn.set_config(enable_metadata_routing=True, transform_output="pandas")
visits = skics.datasets.load_pbc_visits().frame
X, y, ids = visits[["age", "albumin", "sex"]], visits["bili"], {"groups": visits["id"]}

columns = make_column_transformer(
    (StandardScaler(), ["age", "albumin"]),
    (OneHotEncoder(drop="first", sparse_output=False), ["sex"]),
    verbose_feature_names_out=False,
)
pipeline = Pipeline([("columns", columns), ("huber", skics.ClusterWeightedHuberRegressor())])
options = {"scoring": skics.metrics.cluster_scorer("neg_mean_absolute_error"), "cv": GroupKFold(3)}
search = GridSearchCV(pipeline, {"huber__c": [0.7, 1.345, 3]}, **options)

errors = -cross_val_score(search, X, y, params=ids, **options)
print(f"Mean absolute error for a new patient: {errors.mean():.1f}")
print(search.fit(X, y, **ids).best_params_)
print(search.best_estimator_["huber"].report().table)
