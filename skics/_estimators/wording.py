"""What a model calls its predictions and its coefficients."""

import math
import re
from typing import NamedTuple

from skics._core.arrays import Array
from skics._core.storage import storable
from skics._inference.scales import IDENTITY, LOG, LOG_LOG, LOGIT, Scale
from skics._inputs.membership import Membership


@storable("wording")
class Wording(NamedTuple):
    """The names of a model's results.

    Attributes
    ----------
    quantity : what an average of its predictions is called.
    effect, ratio : what a coefficient is called, and its exponential if that has a meaning.
    scale : that of the confidence interval of such an average.
    log_base : that of the logarithms that the coefficients are, if there is a `ratio`.
    tau : the quantile that is predicted, if it is one.
    """

    quantity: str
    effect: str = "Estimate"
    ratio: str | None = None
    scale: Scale = IDENTITY
    log_base: float = math.e
    tau: float | None = None

    def of_coefficients(self, exponentiate: bool, compare_nothing: list[bool]) -> str:
        """Name some coefficients, of which those that stand in for an intercept are no ratios."""
        contrast = str(self.ratio) if exponentiate else self.effect
        level = self.of_levels(exponentiate)
        if level == contrast or not any(compare_nothing):
            return contrast
        return level if all(compare_nothing) else f"{level} or {contrast.lower()}"

    def of_levels(self, exponentiate: bool) -> str:
        """Name what the ratios are of: "Odds" for "Odds ratio", and "Mean" for "Ratio of means"."""
        contrast = str(self.ratio) if exponentiate else self.effect
        name = re.sub(r"(?i)ratio of (.*?)s\b| ratio$", lambda found: found[1] or "", contrast)
        return name[:1].upper() + name[1:]


MEAN = Wording("Mean")
RATE = Wording("Rate", "Log rate ratio", "Rate ratio", LOG)
AMOUNT = Wording("Mean", "Log ratio of means", "Ratio of means", LOG)
RELATIVE_RISK = Wording("Risk", "Log risk ratio", "Risk ratio", LOG)
RISK = Wording("Risk", "Log odds ratio", "Odds ratio", LOGIT)
PROBABILITY = RISK._replace(quantity="Probability")
SURVIVAL = Wording("Survival", "Log hazard ratio", "Hazard ratio", LOG_LOG)
INCIDENCE = Wording(
    "Cumulative incidence",
    "Log subdistribution hazard ratio",
    "Subdistribution hazard ratio",
    LOGIT,
)
# Of another library's model, nothing is known but its link.
BY_LINK: dict[str | None, Wording] = {"log": RATE, "logit": RISK, "multinomial": PROBABILITY}


def name_of_quantile(tau: float) -> str:
    """Return what running text calls a quantile."""
    return "median" if tau == 0.5 else f"{tau:.12g} quantile"


def of_quantile(tau: float) -> Wording:
    """Name the results of a quantile model. An average of its predictions is no quantile."""
    name = name_of_quantile(tau)
    return Wording(f"Average conditional {name}", f"Estimate for the {name}", tau=tau)


def of_log_link(y: Array, rows: Membership) -> Wording:
    """Name the results of a log-linear model by its outcome, which is given for all rows."""
    if "exposure" in rows.amounts:
        return RATE
    counted = rows.select(y)
    return RELATIVE_RISK if ((counted == 0) | (counted == 1)).all() else AMOUNT
