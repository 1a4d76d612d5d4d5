"""Read the covariances that formats 1 to 3 stored as dicts. They keep their released numbers."""

from dataclasses import replace
from typing import Any

import numpy as np

from skics._core.arrays import Array
from skics._core.distributions import type_one_error
from skics._fitting.cox import CoxRows
from skics._inference.df_rules import BarnardRubin, DfRule, Fixed, Satterthwaite
from skics._inference.engine import Inference
from skics._inference.influences import InfluenceCovariance, Source
from skics._inference.satterthwaite import Regression
from skics._sandwich.fitted import ModelCovariance
from skics._sandwich.geometry import Geometry
from skics._sandwich.support import Support


def read_model_covariance(stored: dict[str, Any]) -> ModelCovariance:
    """Read a fitted model's `_uncertainty`."""
    support = None
    if stored.get("effective") is not None:
        effective = stored["effective"]
        zeros = np.zeros(len(effective))
        only_effective = {"noise": 1 / effective, "leverage": zeros, "shortfall": 1 / effective}
        known = stored.get("support") or only_effective | {"skewness": zeros, "strata": zeros}
        support = Support(effective=effective, long_tail=zeros, rarity=zeros + np.inf, **known)
    names = ("cov_type", "n_clusters", "shift", "basis", "covariance", "inestimable", "noise")
    return ModelCovariance(
        **{name: stored[name] for name in names},
        geometry=_read_geometry(stored["geometry"]) if stored.get("geometry") else None,
        aliases=stored.get("aliases"),
        support=support,
        resampling_gaps=stored.get("drift"),
    )


def _read_geometry(stored: dict[str, Any]) -> Geometry:
    cox_rows = CoxRows(**stored["recipe"]) if stored.get("recipe") else None
    rows, weights = list(stored["x"]), list(stored["weighing"])
    geometry = Geometry(rows, weights, stored["q"], stored.get("map", np.empty(0)), cox_rows)
    if "map" in stored:
        return geometry
    # Formats 1 and 2 stored B_i^(-1/2) W_i X_i times the map, and not the map itself.
    batches = geometry.batches()
    unmapped = [one.adjusted(one.y(geometry.squared_gram), one.weighted) for one in batches]
    to_columns = np.linalg.lstsq(_stacked(unmapped), _stacked(stored["adjusted"]), rcond=None)[0]
    return replace(geometry, to_columns=to_columns.T)


def _stacked(batches: list[Array]) -> Array:
    return np.vstack([batch.reshape(-1, batch.shape[-1]) for batch in batches])


def read_source(stored: dict[str, Any]) -> Source:
    """Read the model behind some estimates."""
    is_used = np.resize(stored["changed"], len(stored["terms"]))
    model = read_model_covariance(stored["uncertainty"])
    return Source(model, stored["gradients"], stored["terms"], is_used)


def read_inference(stored: dict[str, Any], n_clusters: int) -> Inference[InfluenceCovariance]:
    """Read the `_spread` of estimates, or of a pooled model."""
    is_missing = np.isnan(stored["df"])
    sources = [read_source(stored["model"])] if stored["model"] else []
    covariance = InfluenceCovariance(stored["root"], is_missing, sources)
    if stored["imputations"]:
        parts = [read_inference(part, n_clusters) for part in stored["imputations"]]
        rules = [part.df_rule for part in parts if not isinstance(part.df_rule, BarnardRubin)]
        within, between = np.split(stored["root"], [-len(parts)])
        pooled = BarnardRubin(rules, within, between)
        return Inference(parts[0].cov_type, covariance, pooled, stored["counts"], parts)
    df = np.where(is_missing, stored["df"][~is_missing].max(initial=0), stored["df"])
    rule: DfRule = Fixed(df)
    if not sources:  # the name was not stored, but the df tell what the warnings need
        cov_type = "CR0" if np.isinf(df).any() else "CR1" if df.min() == n_clusters - 1 else "CR2"
        return Inference(cov_type, covariance, rule, stored["counts"])
    model = sources[0].model
    if model.geometry is not None:
        rule = Satterthwaite(Fixed(df), [Regression(model.geometry, sources[0].gradients)])
    return Inference(model.cov_type, covariance, rule, stored["counts"])


def released_curve_df(whole: float, counts: Array) -> Array:
    """Return the df that release 0.3.0 gave a curve under CR2, with `counts` clusters at risk."""
    usual = max(whole - 1, 1e-3)
    at_risk = np.minimum(np.maximum(counts - 1, 1), usual)
    return np.where(type_one_error(1, usual, at_risk) > 0.065, at_risk, usual)
