"""From a data frame to a tuned Huber pipeline, an honest score for it, and its table."""

from matplotlib import pyplot
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import skics
from skics.model_selection import ClusterSearchCV, compare_models

visits = skics.datasets.load_pbc_visits().frame
X, y, ids = visits[["age", "albumin", "sex"]], visits["bili"], visits["id"]

columns = make_column_transformer(
    (StandardScaler(), ["age", "albumin"]),
    (OneHotEncoder(drop="first", sparse_output=False), ["sex"]),
    verbose_feature_names_out=False,
).set_output(transform="pandas")
pipeline = Pipeline([("columns", columns), ("huber", skics.ClusterWeightedHuberRegressor())])

search = ClusterSearchCV(pipeline, {"huber__c": [0.5, 0.8, 1.345, 3]}).fit(X, y, groups=ids)
print(search.report(), end="\n\n")
search.plot().figure.savefig("search.png", dpi=150)
pyplot.close()

# The whole search is run again inside each fold, so these scores are honest.
median = skics.ClusterWeightedEstimator(DummyRegressor(strategy="median"))
models = {"no predictors": median, "tuned Huber": search}
scores = compare_models(models, X, y, groups=ids, scoring="neg_mean_absolute_error")
print(scores.report(scale="difference").table.to_string(), end="\n\n")
print(search.best_estimator_["huber"].report().table)
