import numpy as np
import pytest

from skics import datasets, stats
from skics.datasets import make_informative_clusters
from skics.diagnostics import weighting_test
from tests.helpers import Cox, Linear, Logistic, Ordinal, Poisson, close


def test_bundled_data_carry_their_credits(pbc, pups):
    assert "Murtaugh" in pbc.DESCR
    assert "Pinheiro" in pups.DESCR
    for bunch in (pbc, pups):
        assert all(column in bunch.DESCR for column in bunch.frame)
    close(
        [pbc.frame["bili"].mean(), stats.mean(pbc.frame["bili"], groups=pbc.groups)],
        [3.67, 4.46],
        atol=0.005,
    )


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["latent", "size", "outcome"])
@pytest.mark.parametrize(
    ("noise", "contamination"), [("normal", 0), ("skewed", 0.05), ("heavy", 0)]
)
@pytest.mark.parametrize("strength", [0, 2])
def test_simulated_data_have_the_stated_parameters(mechanism, noise, contamination, strength):
    made = datasets.make_informative_clusters(
        30_000,
        mechanism=mechanism,
        strength=strength,
        noise=noise,
        contamination=contamination,
        n_row_features=2,
        random_state=0,
    )
    model, ids = Linear().fit(made.data, made.target, made.groups), {"groups": made.groups}
    assert (
        np.abs(model.params_ - [made.intercept, *made.coef]) < 4 * model.summary()["std_error"]
    ).all()
    squares = (made.target - made.mean) ** 2
    assert abs(stats.mean(squares, **ids) - made.variance) < 4 * stats.sem(squares, **ids)
    pooled = (made.target.mean() - made.mean) / stats.sem(
        made.target, weighting="observation", **ids
    )
    assert pooled < -10 if strength else abs(pooled) < 4
    assert model.n_clusters_ == 30_000
    if not strength:
        close(model.cluster_sizes_.mean(), 6, atol=0.08)


def test_no_covariates_and_bad_arguments():
    made = datasets.make_informative_clusters(
        5, n_cluster_features=0, n_row_features=0, random_state=0
    )
    assert made.frame.columns.tolist() == ["y", "cluster"]
    for name, value in {
        "mechanism": "luck",
        "strength": -1,
        "contamination": 5,
        "typical_size": 1,
    }.items():
        with pytest.raises(ValueError, match=name):
            datasets.make_informative_clusters(**{name: value})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mechanism", "noise"), [("latent", "heavy"), ("size", "skewed"), ("outcome", "normal")]
)
@pytest.mark.parametrize(
    ("outcome", "model"),
    [("binary", Logistic), ("count", Poisson), ("ordinal", Ordinal), ("survival", Cox)],
)
def test_every_outcome_has_its_true_marginal_coefficients(mechanism, noise, outcome, model):
    made = make_informative_clusters(
        8000,
        outcome=outcome,
        mechanism=mechanism,
        noise=noise,
        contamination=0.1,
        strength=2,
        random_state=0,
    )
    leading = made.get("thresholds", [] if outcome == "survival" else made.intercept)
    fit = model().fit(made.data, made.target, made.groups)
    assert fit.wald_test(np.eye(len(fit.params_)), np.append(leading, made.coef)).pvalue > 0.001
    if outcome != "survival":
        assert weighting_test(model(), made.data, made.target, groups=made.groups).pvalue < 1e-6
