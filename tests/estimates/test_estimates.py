"""The verbs of Estimates, against a model's own tests and other libraries."""

import pickle

import numpy as np
import pytest
import scipy.stats
from scipy.special import expit, logit
from statsmodels.stats.multitest import multipletests

from skics import stats
from skics.effects import adjusted_means
from skics.exceptions import DegenerateDataWarning
from tests.helpers import COV_TYPES, Linear, Logistic, Poisson, classes_named, close, make_frame

D = make_frame(n_clusters=150).assign(t=lambda d: d["id"] % 2, site=lambda d: d["id"] // 2 % 4)


def means(formula="y ~ arm * t", cov_type="CR2", kind=Linear, frame=D, **options):
    model = kind(formula=formula, cov_type=cov_type)
    return adjusted_means(model, frame, groups="id", **{"by": "arm"} | options)


@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_joint_tests_are_the_models(cov_type):
    for formula, term, test in [
        ("y ~ arm + t", "arm", means("y ~ arm + t", cov_type).equality_test()),
        ("y ~ arm * t", "arm:t", means(cov_type=cov_type, within="t").interaction_test()),
        ("y ~ arm * t", "arm:t", means(cov_type=cov_type, by=["arm", "t"]).interaction_test()),
    ]:
        expected = Linear(formula=formula, cov_type=cov_type).fit(D, groups="id").wald_test(term)
        close(np.hstack([*test, test.df]), np.hstack([*expected, expected.df]), rtol=1e-6)


def test_contrasts_go_within_the_other_levels():
    result = means(within="t")
    table, values = result.contrast(reference="low"), result.estimate
    assert table.index.tolist() == [
        ("high - low", 0),
        ("high - low", 1),
        ("mid - low", 0),
        ("mid - low", 1),
    ]
    close(table.loc[("mid - low", 1), "estimate"], values["mid", 1] - values["low", 1])
    weights = np.array([0, 0, 0, -1, 0, 1])
    close(table["std_error"].iloc[3] ** 2, weights @ result.cov @ weights)


def test_holm():
    result = means("y ~ C(site)", by="site")
    plain, holm = (result.contrast(reference="pairwise", adjust=k) for k in (None, "holm"))
    close(holm["pvalue"], multipletests(plain["pvalue"], method="holm")[1])
    close(holm.drop(columns="pvalue"), plain.drop(columns="pvalue"))


@pytest.mark.parametrize("cov_type", ["CR0", "CR1"])
def test_max_t_is_tukeys_range_for_equal_independent_means(cov_type):
    one = D[D["id"] < 30]
    frame = one.loc[np.tile(one.index, 4)].assign(site=np.arange(4).repeat(len(one)))
    frame = frame.assign(
        id=frame["id"] + 100 * frame["site"], y=frame["y"] + 0.2 * frame["site"] ** 1.5
    )
    result = means("y ~ C(site)", cov_type, by="site", frame=frame)
    table = result.contrast(reference="pairwise", adjust="max-t")
    reference = scipy.stats.studentized_range(4, table["df"].iloc[0])
    close(table["pvalue"][:3], reference.sf(table["statistic"][:3] * 2**0.5), rtol=0.01)
    close(
        (table["ci_high"] - table["estimate"]) / table["std_error"],
        reference.isf(0.05) / 2**0.5,
        rtol=0.002,
    )
    assert table.equals(result.contrast(reference="pairwise", adjust="max-t"))


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
@pytest.mark.parametrize(
    ("kind", "left", "forward", "inverse"),
    [(Logistic, "I(y > 1.5)", logit, expit), (Poisson, "I(y * y)", np.log, np.exp)],
)
def test_limits_are_symmetric_on_the_quantitys_scale(kind, left, forward, inverse):
    row = means(f"{left} ~ arm + a", kind=kind).summary(0.9).iloc[0]
    slope = (forward(row["estimate"] + 1e-7) - forward(row["estimate"] - 1e-7)) / 2e-7
    margin = scipy.stats.t.isf(0.05, row["df"]) * row["std_error"] * slope
    close(
        row[["ci_low", "ci_high"]], inverse(forward(row["estimate"]) + np.array([-margin, margin]))
    )


def test_nothing_to_compare():
    with pytest.raises(ValueError, match="nothing to compare"):
        means(values=["low"]).equality_test()
    with pytest.raises(ValueError, match="no interaction to test"):
        means().interaction_test()
    with pytest.raises(ValueError, match="nothing to compare"):
        stats.kaplan_meier("a", D["b"] > 0, groups="id", data=D).at(0).contrast()
    with pytest.warns(DegenerateDataWarning, match="without an interaction term"):
        assert np.isnan(means("y ~ arm + t", within="t").interaction_test().pvalue)


def test_reports_plots_and_pickles():
    result = means(within="t", frame=D.assign(arm=D["arm"].replace("low", "<b>$1$")))
    report = result.report({"t": "Treated", 1: "yes"})
    assert report.table.index.names == ["arm", "Treated"]
    assert report.table.index[1] == ("<b>$1$", "yes")
    assert "<b>$1" not in result._repr_html_()
    ax = result.plot(scale="difference")
    close(ax.containers[0].lines[0].get_xdata(orig=False), result.contrast()["estimate"])
    assert result.plot().get_yticklabels()[0].get_text() == "<b>$1$, t: 0"
    assert classes_named(result) == {"skics.effects.AdjustedMeans"}
    close(pickle.loads(pickle.dumps(result)).contrast(), result.contrast())
