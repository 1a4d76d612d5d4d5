"""Convert what earlier releases pickled, as it loads. No other module knows their formats.

Formats 1 to 4 are those of releases 0.1.0 to 0.4.0. Only estimators recorded their format, so a
result is known by what it holds. Estimates and standard errors are kept. Degrees of freedom and
p-values that are computed on request follow today's rules.
"""

import inspect
from dataclasses import dataclass, fields, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from skics._core import results
from skics._core.arrays import Array
from skics._core.clusters import Clusters
from skics._core.description import WHOM, Description
from skics._core.results import table_to_plain
from skics._core.skewness import Coskewness, Moments, Skewness, Values
from skics._core.storage import CONVERTERS, TAG, Attributes, storable, unpacked
from skics._estimates.estimates import Estimates
from skics._estimates.levels import Level, Role, level_of_times
from skics._estimates.quantities import Estimate
from skics._estimates.results import TestResult
from skics._estimators.base import ClusteredEstimator
from skics._estimators.pooling import PooledModel
from skics._estimators.state import BaselineHazard, Layout, Training, about_model
from skics._estimators.wording import BY_LINK, MEAN, PROBABILITY, SURVIVAL
from skics._fitting.cox import CoxRows
from skics._inference.df_rules import BarnardRubin, DfRule, Fixed, Satterthwaite
from skics._inference.engine import (
    Inference,
    inference_from_errors,
    inference_from_models,
)
from skics._inference.influences import InfluenceCovariance, Source
from skics._inference.satterthwaite import Regression
from skics._inference.scales import (
    FISHER,
    IDENTITY,
    LOG,
    LOG_LOG,
    LOGIT,
    KornGraubard,
    LogVarianceRatio,
    Scale,
)
from skics._inputs.formula.coding import Coding
from skics._sandwich.fitted import ModelCovariance
from skics._sandwich.geometry import Geometry
from skics._sandwich.support import Support
from skics.metrics._calibration import PERFECT, Bins
from skics.stats import _correlation, _scores
from skics.stats._curve_result import KINDS, CurveResult
from skics.stats._curve_sums import Curve
from skics.stats._scores import CentreByScores, MeanByScores

# By the name under which format 4 stored a private object: its fields that have another name now,
# or None for one that is gone.
_RENAMED: dict[str, dict[str, str | None]] = {
    "curve": {"whole": None, "counts": "effective_clusters"},
    "geometry": {"cox_rows": "recipe"},
    "inference": {"counts": "effective_clusters"},
    "model covariance": {"noise": "rounding_error"},
    "source": {"long_tail": None},
    "support": {"noise": "inverse_df"},
}
_SCALES = {"identity": IDENTITY, "log": LOG, "logit": LOGIT, "log-log": LOG_LOG}
_WORDING = BY_LINK | {"cumulative logit": PROBABILITY, "log hazard": SURVIVAL}
_OF_CURVES = tuple(name for kind in KINDS.values() for name in (kind.quantity, kind.area) if name)


def _from_format_4(value: Any) -> Any:
    """Return the private object that format 4 packed."""
    if type(value) is list:
        return [_from_format_4(item) for item in value]
    if type(value) is not dict or TAG not in value:
        return value
    names = _RENAMED.get(value[TAG], {})
    contents = {names.get(name, name): _from_format_4(item) for name, item in value.items()}
    if "rarity" in contents:
        of_events = float(contents.pop("rarity").max(initial=0))
        contents["errors"] = Skewness(of_events, values=Values.OTHER)
        contents["is_measurement"] = np.zeros(len(contents["effective"]), dtype=bool)
    if value[TAG] == "curve":
        contents["n_members"] = int(contents["n_left"][0])
    if value[TAG] == "influence covariance":
        contents["coskewness"] = _coskewness([one["long_tail"] for one in value["sources"]])
    return unpacked({name: item for name, item in contents.items() if name is not None})


def _coskewness(long_tails: list[Array | None]) -> Coskewness | None:
    """Return the moments of independent means, from each one's skewness in each of the models."""
    if not (known := [one for one in long_tails if one is not None]):
        return None
    ones, errors = np.ones(len(known[0])), Skewness(of_clusters=1.0, values=Values.OTHER)
    return Coskewness.of_independent(errors, Moments(ones, 0 * ones, ones, np.sum(known, axis=0)))


def _is_untagged(value: Any) -> bool:
    """Tell a private object of format 3 or before, which was a bare dict."""
    return isinstance(value, dict) and TAG not in value


# Estimators


def _estimator(estimator: ClusteredEstimator, stored: Attributes) -> Attributes:
    version = stored.get("_format", 1)
    if version == 1:
        stored |= _spread_out(dict(stored.pop("_fitted", {})))
    if stored.get("_coding"):
        stored["_coding"] = _coding(stored["_coding"])
    if version <= 3 and "_training" in stored:
        stored |= _training_and_description(stored, type(estimator).__name__)
    if "_uncertainty" in stored:
        read = _model_covariance if _is_untagged(stored["_uncertainty"]) else _from_format_4
        stored["_uncertainty"] = read(stored["_uncertainty"])
    if "_layout" in stored:
        wording = _WORDING.get(stored["_layout"]["link"], MEAN)
        stored["_layout"] = stored["_layout"] | {"wording": wording}
    kinds = {
        "_baseline": BaselineHazard,
        "_description": Description,
        "_layout": Layout,
        "_training": Training,
    }
    stored |= {k: kind(**stored[k]) for k, kind in kinds.items() if _is_untagged(stored.get(k))}
    # An argument that came later has the default that leaves the model as it was.
    arguments = inspect.signature(type(estimator)).parameters.values()
    return {one.name: one.default for one in arguments if one.default is not one.empty} | stored


def _spread_out(fitted: Attributes) -> Attributes:
    """Return the attributes of format 1, all of whose private state lay in one dict."""
    state: Attributes = {}
    for name, kind in (("_training", Training), ("_layout", Layout)):
        names = [*(field.name for field in fields(kind)), "weighting"]
        if found := {key: fitted.pop(key) for key in names if key in fitted}:
            state[name] = found
    if "_training" in state:
        state["n_omitted_"] = 0
    if isinstance(old := fitted.get("uncertainty"), dict):
        fitted["uncertainty"] = {"inestimable" if k == "blind" else k: v for k, v in old.items()}
    if hasattr(fitted.get("merged"), "_layout"):  # the resampler now predicts for our own models
        fitted["merged"] = None
    return state | {f"_{name}": value for name, value in fitted.items() if name != "format"}


def _coding(stored: Attributes) -> Coding:
    """Return a formula that reads new rows as it read those to which it was fitted."""
    kinds = stored.get("kinds")  # format 2 had none
    # Format 3 took a duration in whatever unit it came.
    known = {name: kind for name, kind in (kinds or {}).items() if kind != {"kind": "m"}}
    stored.setdefault("reads_decimals", False)
    stored.update(kinds=known, as_numpy=kinds is None)
    return Coding(**stored)


def _training_and_description(stored: Attributes, method: str) -> Attributes:
    """Make a description of what formats 1 to 3 knew, most of which lay in `_training`."""
    training, sizes = dict(stored["_training"]), stored["cluster_sizes_"]
    weighting, arguments = training.pop("weighting"), training.pop("arguments", None)
    description = Description(
        method=method,
        outcome=training.pop("outcome", None),
        weighting=weighting,
        estimand=weighting,
        arguments=None if arguments is None else tuple(k for k in arguments if k != "groups"),
        n_rows=training.pop("n_rows", None) or int(sizes.sum()),
        n_members=int(sizes.sum()),
        n_clusters=len(sizes),
        cluster_sizes=(int(sizes.min()), float(np.median(sizes)), int(sizes.max())),
        **about_model(stored.get("_coding"), stored),
    )
    return {"_training": training, "_description": description}


def _pooled_model(_: PooledModel, stored: Attributes) -> Attributes:
    stored["_inference"] = _inference_among(stored, stored["_first"].n_clusters_)
    return stored


# The covariances of formats 1 to 3


def _model_covariance(stored: Attributes) -> ModelCovariance:
    return ModelCovariance(
        stored["cov_type"],
        stored["n_clusters"],
        stored["shift"],
        stored["basis"],
        stored["covariance"],
        stored["inestimable"],
        stored["noise"],
        geometry=_geometry(stored["geometry"]) if stored.get("geometry") else None,
        aliases=stored.get("aliases"),
        support=_support(stored),
        resampling_gaps=stored.get("drift"),
    )


def _support(stored: Attributes) -> Support | None:
    if (effective := stored.get("effective")) is None:
        return None
    zeros, known = np.zeros(len(effective)), stored.get("support") or {}
    return Support(
        effective,
        known.get("noise", 1 / effective),
        known.get("leverage", zeros),
        known.get("shortfall", 1 / effective),
        known.get("skewness", zeros),
        known.get("strata", zeros),
        long_tail=zeros,
        is_measurement=zeros > 0,
        errors=Skewness(np.inf),
    )


def _geometry(stored: Attributes) -> Geometry:
    recipe = CoxRows(**stored["recipe"]) if stored.get("recipe") else None
    rows, weights = list(stored["x"]), list(stored["weighing"])
    geometry = Geometry(rows, weights, stored["q"], stored.get("map", np.empty(0)), recipe)
    if "map" in stored:
        return geometry
    # Formats 1 and 2 stored B_i^(-1/2) W_i X_i times the map, and not the map itself.
    batches = geometry.batches()
    unmapped = [one.adjusted(one.y(geometry.squared_gram), one.weighted) for one in batches]
    to_columns = np.linalg.lstsq(_stacked(unmapped), _stacked(stored["adjusted"]), rcond=None)[0]
    return replace(geometry, to_columns=to_columns.T)


def _stacked(batches: list[Array]) -> Array:
    return np.vstack([batch.reshape(-1, batch.shape[-1]) for batch in batches])


def _source(stored: Attributes) -> Source:
    is_used = np.resize(stored["changed"], len(stored["terms"]))
    model = _model_covariance(stored["uncertainty"])
    return Source(model, stored["gradients"], stored["terms"], is_used)


def _inference_among(stored: Attributes, n_clusters: int) -> Inference[InfluenceCovariance]:
    """Take the inference out of the attributes of estimates, or of a pooled model."""
    if "_spread" in stored:
        return _inference(stored.pop("_spread"), n_clusters)
    return _from_format_4(stored.pop("_inference"))


def _inference(stored: Attributes, n_clusters: int) -> Inference[InfluenceCovariance]:
    is_missing = np.isnan(stored["df"])
    sources = [_source(stored["model"])] if stored["model"] else []
    covariance = InfluenceCovariance(stored["root"], is_missing, sources)
    if stored["imputations"]:
        parts = [_inference(part, n_clusters) for part in stored["imputations"]]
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


# Estimates


def _estimates(result: Estimates, stored: Attributes) -> Attributes:
    if "_standardised" in stored:
        stored |= _means_of_format_2(stored.pop("_standardised"), stored)
    inference = _inference_among(stored, stored["n_clusters"])
    facts, null = dict(stored.get("_facts") or {}), stored.get("_nulls", np.nan)
    if stored.get("_description") is not None:
        description = Description(**stored["_description"])
    else:
        description = _description_in(facts, stored["n_clusters"], inference.cov_type)
        description = replace(description, n_imputations=len(inference.imputations) or None)
        null = {"Mean": 0.0, "Estimate": PERFECT}.get(stored["quantity"], np.nan)
    own: Attributes = {k: stored[k] for k in ("by", "values", "weighting", "_bars") if k in stored}
    if "_bins" in stored:
        own["_bins"] = Bins(*stored["_bins"].values())
    converted = result._of(
        stored["quantity"],
        stored["_values"],
        inference,
        _levels(stored),
        _scales(stored),
        description,
        null=null,
        offset=stored["_offset"],
        title=stored.get("_title", ""),
        facts=facts,
        n_members=stored.get("_n_members"),
        why_missing=stored.get("_cause", "too few clusters inform them"),
        imputed_values=stored.get("_imputed_values"),
        **own,
    )
    return vars(converted)


def _scales(stored: Attributes) -> list[Scale]:
    if stored.get("_sizes") is not None:
        return [KornGraubard(size) for size in stored["_sizes"].tolist()]
    names = np.resize(stored.get("_scales", "identity"), len(stored["_values"]))
    return [_SCALES[name] for name in names]


def _means_of_format_2(old: Attributes, stored: Attributes) -> Attributes:
    return {
        "quantity": "Mean",
        "_levels": [(stored["by"], list(stored["values"]))],
        "_values": old["means"],
        "_offset": old["offset"],
        "_inference": inference_from_models(old["influence"], [_source(old)]),
        "_facts": {"Describes": WHOM[stored["weighting"]]},
    }


def _description_in(facts: dict[str, str], n_clusters: int, cov_type: str | None) -> Description:
    """Take what a description says out of the lines of a report, which were all that was stored."""
    whom, average = facts.pop("Describes", None), facts.pop("Averaged over", None)
    weighting = next((name for name, text in WHOM.items() if text == whom), "cluster")
    facts.pop("Imputations", None)
    return Description(
        method=None,
        weighting=weighting,
        estimand=weighting,
        options={} if average is None else {"average": average},
        cov_type=facts.pop("Covariance", cov_type),
        n_clusters=n_clusters,
    )


def _levels(stored: Attributes) -> list[Level]:
    """Return the index levels. Before format 4 they had no roles, which the names now give."""
    is_of_curve = stored["quantity"].startswith(_OF_CURVES)
    repeats = ["class", "measure"] if stored["quantity"] == "Probability" else []
    if is_of_curve and "by" not in stored:  # only adjusted means have `by`, and they have no causes
        repeats = ["cause"]
    levels = []
    for name, values, *known in stored["_levels"]:
        if known and known[0] != "unknown":
            levels.append(Level(name, values, Role(known[0]), *known[1:]))
        elif not levels:
            is_compared = stored.get("_is_comparable", True)
            levels.append(Level(name, values, Role.COMPARED if is_compared else Role.REPEAT))
        elif name == "time" and is_of_curve:
            levels.append(level_of_times(values))
        else:
            levels.append(Level(name, values, Role.REPEAT if name in repeats else Role.SUBGROUP))
    return levels


# Curves


@storable("lost rows")
@dataclass(frozen=True)
class _LostRows:
    """Stands for the rows of a curve of format 2, which were not stored."""

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or name == "for_storage":
            raise AttributeError(name)
        raise ValueError(
            "This curve was stored by skics 0.2.0, without its rows. Estimate it again."
        )


def _curves(_: CurveResult, stored: Attributes) -> Attributes:
    if "_log_errors" in stored:
        stored = _survival_of_format_2(stored)
    facts = dict(stored.pop("_facts", None) or {})
    if stored.get("_description") is None:
        stored["_description"] = _description_in(facts, stored["n_clusters"], stored["_cov_type"])
    else:
        stored["_description"] = Description(**stored["_description"])
    return stored | {"_curves": [_curve(curve) for curve in stored["_curves"]]}


def _survival_of_format_2(stored: Attributes) -> Attributes:
    values = stored["survival"][None]
    curve = {
        "times": stored["times"],
        "n_left": stored["_n_at_risk"],
        "entries": np.empty(0),
        "rows": None,
        "values": values,
        "errors": values * stored["_log_errors"],
        "counts": np.full(values.shape, np.inf),
    }
    return {
        "n_clusters": stored["n_clusters"],
        "_kind": "survival",
        "_cov_type": "CR0",
        "_by": [],
        "_causes": [],
        "_curves": [curve],
    }


def _curve(stored: Attributes) -> Curve:
    rows: Any = _LostRows()
    n_events = np.full(len(stored["times"]), np.nan)
    if stored["rows"] is not None:
        rows = _from_format_4({TAG: "curve rows"} | stored["rows"])
        n_events = np.bincount(rows.exit, rows.causes > 0)
    if stored.get("n_events") is not None:
        n_events = stored["n_events"]
    return _from_format_4(stored | {TAG: "curve", "rows": rows, "n_events": n_events})


# Tests


def _test(_: TestResult, stored: Attributes, kind: str = "") -> Attributes:
    """Convert a test. `kind` names the subclass that once gave it another confidence interval."""
    public = {name: value for name, value in stored.items() if not name.startswith("_")}
    public.pop("estimate", None)  # as cached by a rank test
    if isinstance(public.get("terms"), pd.DataFrame):
        public["terms"] = table_to_plain(public["terms"])
    unknown = {"method": None, "n_clusters": stored["n_clusters"]}
    return public | {
        "_description": Description(**stored.get("_description") or unknown),
        "_quantity": _centre(stored) if kind == "CentreResult" else _estimate(stored, kind),
        "_missing_information": stored.get("_missing_information"),
    }


def _centre(stored: Attributes) -> CentreByScores:
    codes, weights = stored["_codes"], stored.get("_weights")
    if weights is None:  # formats 1 and 2 had only cluster weights
        weights = Clusters(codes).weights() / stored["n_clusters"]
    center = np.nan  # which was not stored
    return CentreByScores(
        stored["_x"], codes, weights, stored["_method"], center, stored["statistic"]
    )


def _estimate(stored: Attributes, kind: str) -> Estimate | None:
    if stored["standard_error"] is None:
        return None
    values = stored["_estimate"]
    inference = inference_from_errors(stored["standard_error"], stored["_interval_df"])
    is_joint = np.shape(stored["pvalue"]) != np.shape(values)
    is_null_known = stored.get("_description") is not None and not is_joint
    null = stored["_null"] if is_null_known else None
    if kind == "MeanResult":
        squares, cross = stored.get("_shares") or (1 / stored["n_clusters"], 0.0)
        return MeanByScores(
            values, inference, null=null, squared_shares=squares, cross_product=cross
        )
    scale = {"AreaResult": LOGIT, "ProbabilityResult": LOGIT, "CorrelationResult": FISHER}.get(kind)
    if kind == "IccResult":
        scale = LogVarianceRatio(stored["_shift"])
    return Estimate(values, inference, scale or IDENTITY, null, kind == "CorrelationResult")


def _restore(kind: str, stored: Attributes) -> TestResult:
    """Formats 2 to 4 call this, as `TestResult._restore`, with the name of a subclass."""
    result = object.__new__(TestResult)
    vars(result).update(_test(result, stored, kind))
    return result


class _TestSubclass(TestResult):
    """What format 1 finds under a subclass's name. It loads as a plain `TestResult`."""

    def __setstate__(self, stored: Attributes) -> None:
        vars(self).update(_test(self, stored, type(self).__name__))
        object.__setattr__(self, "__class__", TestResult)


def _keep_names_that_pickles_use() -> None:
    subclasses = [
        (_correlation, "CorrelationResult"),
        (_scores, "CentreResult"),
        (_scores, "MeanResult"),
    ]
    for module, name in subclasses:
        setattr(module, name, type(name, (_TestSubclass,), {}))
    vars(results)["TestResult"] = TestResult
    TestResult._restore = staticmethod(_restore)  # type: ignore[attr-defined]


_keep_names_that_pickles_use()
CONVERTERS.update(
    {
        ClusteredEstimator: _estimator,
        PooledModel: _pooled_model,
        Estimates: _estimates,
        CurveResult: _curves,
        TestResult: _test,
    }
)
