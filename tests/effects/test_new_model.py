"""A model of one's own gets effects, with its own words, from what it says of itself."""

from dataclasses import dataclass

import numpy as np

from skics._estimators.predictions import Predicted, Survivals
from skics._estimators.wording import MEAN, SURVIVAL
from skics._inference.scales import LOGIT
from skics.effects import adjusted_means
from tests.helpers import Cox, Huber, close, make


class Centre(Huber):
    def _wording(self, outcome):
        return MEAN._replace(quantity="Centre")


@dataclass(frozen=True)
class Risks(Survivals):
    def at(self, eta, strata):
        survival, slopes, baseline_slopes = super().at(eta, strata)
        return Predicted(1 - survival, -slopes, -baseline_slopes)


class Incidence(Cox):
    def _wording(self, outcome):
        return SURVIVAL._replace(quantity="Incidence", scale=LOGIT)

    def _prediction(self, fit, times):
        survivals = super()._prediction(fit, times)
        return Risks(survivals.times, survivals.baseline)


def test_a_model_names_what_is_averaged():
    X, y, groups = make()
    means = adjusted_means(Centre(cov_type="CR2"), X, y, by="a", values=[0, 1], groups=groups)
    assert means.report().title == "Adjusted centre by a"
    assert means.plot().get_xlabel().startswith("Adjusted centre")


def test_another_function_of_the_baseline_gets_its_influence():
    X, y, groups = make("cox")
    options = {"by": "a", "values": [0, 1], "times": [0, 0.5, 1], "groups": groups}
    risks, survival = (adjusted_means(m(cov_type="CR2"), X, y, **options) for m in (Incidence, Cox))
    close(risks.estimate, 1 - survival.estimate)
    close(risks.cov, survival.cov)
    assert risks.quantity == "Incidence"
    assert np.all(risks.estimate.xs(0, level="time") == 0)
