"""Turn the counts into the manual's tables and picture."""

import re

import numpy as np
from matplotlib import pyplot

from tests.calibration.designs import COMMON

MOST_WRONG = 8
FAMILIES = {
    "Costs, sigma 1 or 1.5": "lognormal sigma 1",
    "Costs, sigma 0.5": "lognormal sigma 0.5",
    "A sensitivity of 97%": "sensitivity 97%",
    "Sound designs that invite a false alarm": "sound: ",
    "The imputation recipe": "covariate missing",
}
# For each call that has a known limit, by the start of its name.
ADVICE = {
    "compare_models, nested": "To ask whether a term is needed, use `wald_test`",
    "compare_models, squared": "With outliers, use absolute error",
    "compare_models": "The predictor is useless; test it with `wald_test`",
    "gray_test, small strata": "Use fewer strata, or none",
    "logrank": "It assumes one correlation; use a Cox model with CR2",
    "summary, Fine-Gray, without": "Pass the arm as `censoring_by`",
    "chi2_contingency": "It assumes one correlation; use a logistic model with CR2",
    "summary, a mean with": "Take the interval as too narrow; a few large clusters decide it",
    "summary, the intercept": 'It is not judged beside other terms; call `wald_test("intercept")`',
    "bootstrap": "A high percentile needs more clusters",
    "roc_auc, out of fold": "The area is too low; test the predictor with `wald_test`",
    "ecdf": "For a rare share, use `chisquare`",
    "resample_test": "It cannot see that its statistic is skewed; use a model",
    "proportional_hazards_test": "Read a borderline p-value with caution",
    "weighting_test, Gamma": "Read a borderline p-value with caution",
    "treatment_effect, Gamma": "With covariates, use the Poisson model",
    "treatment_effect": "Report the effective number of clusters, which `trial_means` shows",
    "icc": "Take the interval as too narrow; for costs, use logarithms",
    "wald_test, observation weights": "[Weight for drop-out](visits.md#drop-out)",
    "wald_test, inverse-probability": "Check for extreme weights",
    "wald_test, exposure alone": "Add the exposure's cluster mean",
    "ttest_ind, level weights": "Use a model with the exposure's cluster mean",
}
TERMS = "intercept|slope|threshold"
PICTURED = {
    "pooled least squares": "Pooled least squares",
    "resampled linear, monte_carlo": "Resampler, the paper's variance",
    "huber, the paper's bread": "Huber, the paper's bread",
    "linear, CR0": "Least squares, CR0",
    "linear, CR2": "Least squares, CR2",
    "huber, CR0": "Huber, CR0",
    "huber, CR2": "Huber, CR2",
    "logistic, CR0": "Logistic, CR0",
    "logistic, CR2": "Logistic, CR2",
    "poisson, CR0": "Poisson, CR0",
    "poisson, CR2": "Poisson, CR2",
    "multinomial, CR0": "Multinomial, CR0",
    "multinomial, CR2": "Multinomial, CR2",
    "ordinal, CR0": "Ordinal, CR0",
    "ordinal, CR2": "Ordinal, CR2",
    "cox, CR0": "Cox, CR0",
    "cox, CR2": "Cox, CR2",
    "resampled linear, sandwich": "Resampler, sandwich",
}


def with_coverage(counts):
    """Add the percentage covered, among the runs that gave an answer."""
    return counts.assign(coverage=100 * counts["covered"] / (counts["runs"] - counts["undefined"]))


def markdown(lines):
    ruled = [lines[0], ["---"] * len(lines[0]), *lines[1:]]
    return "\n".join(f"| {' | '.join(line)} |" for line in ruled)


def validity_tables(cells):
    """Return, by name, the table of error rates and that of the known limits."""
    silent, families = "wrong_without_warning", {}
    for name in COMMON:
        families[name.capitalize()] = cells["design"] == name
    for name, pattern in FAMILIES.items():
        families[name] = cells["design"].str.contains(pattern) & ~cells["call"].eq("icc")
    families["Other hard designs"] = ~np.any(list(families.values()), axis=0)
    rates = [
        [
            "Design",
            "Cells",
            "Error rate, %: median",
            "Highest",
            "Warning rate, %: median",
            "Highest",
        ]
    ]
    for name, is_in in families.items():
        figures = cells.loc[is_in, [silent, "warned"]].agg(["median", "max"]).to_numpy().T.ravel()
        rates.append([name, str(is_in.sum()), *(f"{value:.1f}" for value in figures)])
    limits = [["Call", "Design", "Error rate, %", "Advice"]]
    for call, own in cells[cells[silent] > MOST_WRONG].groupby("call", sort=False):
        advice = next(text for start, text in ADVICE.items() if call.startswith(start))
        figures = "; ".join(f"{rate:.1f}" for rate in own[silent])
        limits.append([call, "; ".join(own["design"]), figures, advice])
    return {"rates": markdown(rates), "limits": markdown(limits)}


def rewrite(page, cells):
    """Replace each table that stands between a pair of markers in a page."""
    text = page.read_text()
    for name, content in validity_tables(cells).items():
        pattern = f"(<!-- {name} -->\n).*?(<!-- end -->)"
        text = re.sub(pattern, f"\\1\n{content}\n\n\\2", text, count=1, flags=re.DOTALL)
    page.write_text(text)


def draw(path, counts):
    cells = with_coverage(counts)
    cells = cells[cells["target"].str.contains(TERMS)]
    figure, axes = pyplot.subplots(1, 3, figsize=(9, 5.6), sharey=True, layout="constrained")
    for ax, n_clusters in zip(axes, (15, 50, 300), strict=True):
        ax.axvspan(93.5, 96.5, color="0.88")
        for row, method in enumerate(PICTURED):
            values = cells.loc[
                (cells["method"] == method) & (cells["n_clusters"] == n_clusters), "coverage"
            ]
            color = "C1" if row < 3 else "C0"
            ax.plot(
                values[values >= 75],
                np.full((values >= 75).sum(), row),
                "o",
                color=color,
                alpha=0.5,
                markersize=4,
            )
            if values.min() < 75:
                ax.plot(75, row, "<", color=color)
        ax.set(title=f"{n_clusters} clusters", xlim=(74, 100), xlabel="Coverage, %")
    axes[0].set_yticks(range(len(PICTURED)), PICTURED.values())
    axes[0].invert_yaxis()
    figure.savefig(path, dpi=100)
