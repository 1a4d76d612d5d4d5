"""Turn the counts into the manual's tables and picture."""

import re

import numpy as np
from matplotlib import pyplot

from tests.calibration.designs import COMMON

MOST_WRONG = 8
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


def table(cells, columns, flip=False):
    """Return a Markdown table of the lowest and highest percentage of each method's cells."""
    lines = [["Method", *columns]]
    for method, own in cells.groupby("method"):
        lines.append([method])
        for chosen in columns.values():
            part = own.query(chosen)
            percent = 100 - part["coverage"] if flip else part["coverage"]
            text = " to ".join(
                dict.fromkeys(f"{value:.1f}" for value in (percent.min(), percent.max()))
            )
            undefined = 100 * (part["undefined"] / part["runs"]).max()
            lines[-1].append(
                text + (f" ({undefined:.0f}% NaN)" if undefined >= 1 else "") if len(part) else ""
            )
    return markdown(lines)


def markdown(lines):
    ruled = [lines[0], ["---"] * len(lines[0]), *lines[1:]]
    return "\n".join(f"| {' | '.join(line)} |" for line in ruled)


def tables(counts):
    """Return the manual's tables, by name."""
    cells = with_coverage(counts)
    rare, trials, power = (
        cells["group"] == name for name in ("rare_exposures", "effects", "power")
    )
    is_term, is_joint = cells["target"].str.contains(TERMS), cells["target"] == "joint test"
    square = {f"{m} clusters": f"n_clusters == {m}" for m in (15, 50, 300)}
    hundred = {
        "100": "n_clusters == 100 and mechanism == 'latent'",
        "100, size tied to spread": "mechanism == 'spread'",
    }
    exposures = {
        "3 of 24": "n_clusters == 24",
        "4 of 100": "mechanism == '4 exposed' and noise == 'informative'",
        "4 of 100, very unequal": "mechanism == '4 exposed' and noise == 'very unequal'",
        "50 of 100": "mechanism == '50 exposed' and noise == 'informative'",
        "50 of 100, very unequal": "mechanism == '50 exposed' and noise == 'very unequal'",
    }
    designs = {
        f"{m} clusters, {mechanism}": f"n_clusters == {m} and mechanism == '{mechanism}'"
        for m in (16, 50)
        for mechanism in ("effect tied to size", "no gap")
    }
    by_estimand = cells[trials].assign(method=lambda d: d["method"] + ", " + d["target"])
    by_weighting = cells[rare].assign(method=lambda d: d["method"].str[-3:] + ", " + d["target"])
    usual = cells["method"].str.contains("linear|CR0|CR2|CR3")
    return {
        "coverage": table(cells[is_term], square),
        "joint": table(cells[is_joint & usual], square, flip=True),
        "tests": table(
            cells[~(is_term | is_joint | rare | trials | power)], square | hundred, flip=True
        ),
        "power": table(cells[power], dict(list(square.items())[:2]), flip=True),
        "trials": table(by_estimand, designs),
        "rare": table(by_weighting, exposures, flip=True),
    }


def validity_tables(cells):
    """Return the tables of how often calls are wrong in silence, by name."""

    def span(values):
        return " to ".join(dict.fromkeys(f"{v:.0f}" for v in (values.min(), values.max())))

    is_common, silent = cells["design"].isin(list(COMMON)), "wrong_in_silence"
    common = [["Design", "Wrong in silence: median", "Highest", "Warned: median", "Highest"]]
    for design, own in cells[is_common].groupby("design", sort=False):
        figures = own[[silent, "warned"]].agg(["median", "max"]).to_numpy().T.ravel()
        common.append([design.capitalize(), *(f"{value:.1f}" for value in figures)])
    known = [["Call", "Designs", "Wrong in silence", "Warned"]]
    for call, own in cells[~is_common].groupby("call", sort=False):
        known.append([call, "; ".join(own["design"]), span(own[silent]), span(own["warned"])])
    failing = [["Call", "Design", "Wrong in silence"]] + [
        [cell["call"], cell["design"], f"{cell[silent]:.1f}"]
        for _, cell in cells[cells[silent] > MOST_WRONG].iterrows()
    ]
    return {"common": markdown(common), "known": markdown(known), "failing": markdown(failing)}


def rewrite(page, counts, cells):
    """Replace each table that stands between a pair of markers in a page."""
    text = page.read_text()
    for name, content in (tables(counts) | validity_tables(cells)).items():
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
