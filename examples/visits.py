"""Bilirubin at the visits of 312 patients, of whom the sicker have fewer visits."""

import skics

visits = skics.datasets.load_pbc_visits().frame
formula = "np.log(bili) ~ trt + sex + I(age / 10) + I(years / 5)"
labels = {
    "trt": "D-penicillamine",
    "sex[T.m]": "Male",
    "I(age / 10)": "Age, per decade",
    "I(years / 5)": "Follow-up, per 5 years",
}

fits = {}
for name, weighting in [("A typical patient", "cluster"), ("A typical visit", "observation")]:
    model = skics.ClusterWeightedLinearRegression(
        formula=formula, weighting=weighting, cov_type="CR2"
    )
    fits[name] = model.fit(visits, groups="id")
print(fits["A typical patient"].report(labels=labels))

display = skics.diagnostics.CoefficientDisplay.from_estimators(fits, terms=labels, labels=labels)
display.figure_.savefig("visits.png")
