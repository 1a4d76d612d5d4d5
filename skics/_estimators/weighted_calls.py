"""Get row weights and cluster ids to every part of any estimator that should have them."""

import inspect
import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import sklearn
from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.ensemble import AdaBoostRegressor, BaggingClassifier, BaggingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from skics._core.arrays import Array, Data
from skics._inputs.table import Table

# These turn weights into chances of being drawn, so their members need not take any.
_DRAW_BY_WEIGHT = (BaggingClassifier, BaggingRegressor, AdaBoostRegressor)
# Whether a search gives its sample weights to its scorer too, with routing off.
_SEARCHES_WEIGHT_SCORERS = not sklearn.__version__.startswith("1.6.")


def final_step(estimator: Any) -> tuple[str, Any]:
    """Return the prefix of the last step's parameters, and that step; any estimator is its own."""
    prefix = ""
    while isinstance(estimator, Pipeline):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    return prefix, estimator


def split_pipeline(estimator: Any) -> tuple[Pipeline | None, Any]:
    """Return a Pipeline of all that comes before the last step, if anything does, and that step."""
    steps = []
    while isinstance(estimator, Pipeline):
        steps += [step for _, step in estimator.steps[:-1]]
        estimator = estimator.steps[-1][1]
    return make_pipeline(*steps) if steps else None, estimator


def transformed(preprocessing: Pipeline | None, X: Data) -> Data:
    """Put X through fitted steps, which need not know that they are fitted."""
    for _, step in preprocessing.steps if preprocessing is not None else []:
        X = X if step is None or step == "passthrough" else step.transform(X)
    return X


def parts_of(item: Any) -> Iterator[Any]:
    """Yield an estimator and all that its parameters hold, the candidates of a search included."""
    yield item
    if isinstance(item, BaseEstimator) and not isinstance(item, FrozenEstimator):
        item = item.get_params(deep=False)
    if isinstance(item, dict | list | tuple):
        for value in item.values() if isinstance(item, dict) else item:
            yield from parts_of(value)


def part_without_weights(estimator: Any) -> Any:
    """Return the predictor inside an estimator that cannot take sample weights, if there is one."""
    last = final_step(estimator)[1]
    if isinstance(last, _DRAW_BY_WEIGHT):
        return None
    for part in (final_step(part)[1] for part in _predictors(last)):
        arguments = inspect.signature(part.fit).parameters.values()
        if not any(a.name == "sample_weight" or a.kind is a.VAR_KEYWORD for a in arguments):
            return part
    return None


def fit_weighted(
    model: Any,
    X: Data,
    y: Data,
    weights: Array | None,
    groups: Data = None,
    keywords: Mapping[str, Any] | None = None,
) -> None:
    """Fit a fresh clone, in the same way whether or not the user has turned routing on.

    `keywords` are for the last step, unless they start with the name of another.
    """
    prefix, last = final_step(model)
    given = {name.removeprefix(prefix): value for name, value in (keywords or {}).items()}
    steps = [step for _, step in earlier_steps(model)] if type(model) is Pipeline else []
    if any(_requests(step, ["groups", "sample_weight"], "fit") for step in steps):
        # A Pipeline calls fit_transform, to which a selector routes nothing.
        for step in steps:
            X = fit_step(step, X, y, {"sample_weight": weights, "groups": groups})
        model, prefix = last, ""
    is_routed = _can_route(model) and _needs_routing(model, weights is not None, given)
    with config_context(enable_metadata_routing=is_routed):
        if is_routed:
            if weights is not None:
                _request_weights(model)
            _request(_predictors(last), ["groups", *given])
            prefix, takes_groups = "", _consumes(model, "groups")
        else:
            # A search takes them among its keywords.
            takes_groups = has_fit_parameter(last, "groups") or is_search(last)
        if weights is not None:
            _check_arrival(last, is_routed)
            given["sample_weight"] = weights
        if takes_groups and groups is not None:
            given["groups"] = groups
        model.fit(X, y, **{k if "__" in k else prefix + k: value for k, value in given.items()})


def fit_step(step: Any, X: Data, y: Data, arguments: Mapping[str, Data]) -> Data:
    """Fit a fresh transformer, with those of the row arguments that it requests, and apply it.

    Whatever inside it takes the ids gets them. So do our own models get all that they take.
    """
    arguments = {name: values for name, values in arguments.items() if values is not None}
    parts = [part for part in parts_of(step) if isinstance(part, BaseEstimator)]
    with config_context(enable_metadata_routing=True):
        _request(parts, ["groups"])
        _request([part for part in parts if hasattr(part, "groups_column")], arguments)
        for part, name in itertools.product(parts, arguments):
            if _can_request(part, name) and not _requests(part, [name], "fit"):
                part.set_fit_request(**{name: False})  # routing refuses to guess
    of_both, of_fit = (_requests(step, arguments, call) for call in ("fit_transform", "fit"))
    with config_context(enable_metadata_routing=bool(of_both or of_fit)):
        if hasattr(step, "fit_transform") and of_fit <= of_both:
            return step.fit_transform(X, y, **{name: arguments[name] for name in of_both})
        return step.fit(X, y, **{name: arguments[name] for name in of_fit}).transform(X)


def score_weighted(model: Any, X: Data, y: Data, weights: Array) -> float:
    """Score a model that `fit_weighted` has fitted."""
    preprocessing, last = split_pipeline(model)
    with config_context(enable_metadata_routing=False):
        if is_search(last):  # its own score takes weights only by routing
            scorer = last.scorer_[last.refit] if isinstance(last.scorer_, dict) else last.scorer_
            features = transformed(preprocessing, X)
            return float(scorer(last.best_estimator_, features, y, sample_weight=weights))
    with config_context(enable_metadata_routing=not _has_weighted_score(last)):
        return float(model.score(X, y, sample_weight=weights))


def _check_arrival(last: Any, is_routed: bool) -> None:
    """Refuse, unless the weights will reach every predictor.

    Routing follows a search's estimator as it stands, and drops the weights without a word if its
    last step is a placeholder. Without routing, they cannot enter a Pipeline inside anything.
    """
    for part in _predictors(last):
        inner = part.estimator if is_search(part) else part
        step = final_step(inner)[1]
        if is_routed:
            is_member = inner is not last and isinstance(last, _DRAW_BY_WEIGHT)
            arrives = is_member or (hasattr(step, "fit") and _consumes(step, "sample_weight"))
        else:
            is_scored = _SEARCHES_WEIGHT_SCORERS or not is_search(part)
            arrives = (step is inner and is_scored) or isinstance(last, _DRAW_BY_WEIGHT)
        if not arrives:
            raise ValueError(
                f"The weights cannot reach {step!r} inside estimator. If it is a placeholder, put "
                "one of the candidates there. Or put any search or Pipeline outside, as in "
                "ClusterSearchCV(ClusterWeightedEstimator(model), ...)."
            )


def is_search(estimator: Any) -> bool:
    """Tell whether it is one of scikit-learn's searches, or made like them."""
    return hasattr(estimator, "error_score")


def _has_weighted_score(estimator: Any) -> bool:
    return "sample_weight" in inspect.signature(estimator.score).parameters


def _predictors(estimator: Any) -> list[Any]:
    """Return an estimator, and those inside it that predict."""
    inner = (part for part in parts_of(estimator) if isinstance(part, BaseEstimator))
    return [estimator, *(p for p in inner if p is not estimator and hasattr(p, "predict"))]


def _consumes(model: Any, name: str) -> bool:
    return bool(get_routing_for_object(model).consumes("fit", [name]))


def _can_route(model: Any) -> bool:
    last = final_step(model)[1]
    if is_search(last) and isinstance(last.estimator, _DRAW_BY_WEIGHT):
        return False  # their routing leaves out their own sample_weight
    try:
        with config_context(enable_metadata_routing=True):
            _consumes(model, "sample_weight")
    except NotImplementedError:  # AdaBoost
        return False
    return True


def _requests(step: Any, names: Collection[str], method: str) -> set[str]:
    """Return those of some arguments that routing would hand on to a method."""
    try:
        with config_context(enable_metadata_routing=True):
            return set(get_routing_for_object(step).consumes(method, list(names)))
    except NotImplementedError:
        return set()


def _needs_routing(model: Any, has_weights: bool, keywords: Collection[str]) -> bool:
    """Tell whether a plain call would leave out some part: a Pipeline, a scorer or a splitter."""
    last = final_step(model)[1]
    if _requests(model, ["groups", "sample_weight"], "fit"):
        return True
    if keywords and getattr(model, "transform_input", None):
        return True
    if any(has_fit_parameter(part, "groups") for part in _predictors(last)[1:]):
        return True
    holds_pipeline = any(isinstance(part, Pipeline) for part in parts_of(last))
    return has_weights and (holds_pipeline or not has_fit_parameter(last, "sample_weight"))


def _request(parts: Iterable[Any], names: Collection[str]) -> None:
    """Have estimators request those of some arguments that they take. Routing must be on."""
    for part in parts:
        for name in names:
            has_own_ids = name == "groups" and getattr(part, "groups_column", None) is not None
            if _can_request(part, name) and not has_own_ids:
                part.set_fit_request(**{name: True})
                if hasattr(part, "groups_column") and hasattr(part, "score"):
                    part.set_score_request(**{name: True})  # ours score as they were fitted


def _can_request(part: Any, name: str) -> bool:
    return hasattr(part, "set_fit_request") and has_fit_parameter(part, name)


def _request_weights(model: Any) -> None:
    """Have predictors and scorers request the weights. Transformers keep their own choice."""
    weighted = _predictors(final_step(model)[1])
    for part in [p for p in parts_of(model) if isinstance(p, BaseEstimator) and hasattr(p, "fit")]:
        wants = any(part is other for other in weighted)
        if has_fit_parameter(part, "sample_weight") and hasattr(part, "set_fit_request"):
            part.set_fit_request(sample_weight=wants or _consumes(part, "sample_weight"))
        if wants and hasattr(part, "set_score_request") and _has_weighted_score(part):
            with suppress(TypeError):  # LogisticRegressionCV hands them to its scorer instead
                part.set_score_request(sample_weight=True)
        if wants and hasattr(part, "cv") and (scoring := _scoring_of(part)) is not None:
            part.scoring = _weighted_scorer(scoring)


def _scoring_of(part: Any) -> Any:
    """Return a cross-validator's scoring; the usual default by name, as it may not route."""
    scoring = getattr(part, "scoring", False)
    if scoring == "warn":  # LogisticRegressionCV's default
        return "accuracy"
    if scoring is not None or not hasattr(part, "estimator"):
        return scoring or None
    usual = {RegressorMixin.score: "r2", ClassifierMixin.score: "accuracy"}
    inner = (final_step(one)[1] for one in _predictors(part)[1:])
    names = {usual.get(getattr(type(one), "score", None)) for one in inner}
    return names.pop() if len(names) == 1 else None


def _weighted_scorer(scoring: Any) -> Any:
    if isinstance(scoring, list | tuple | set):
        scoring = {name: name for name in scoring}
    if isinstance(scoring, dict):
        return {name: _weighted_scorer(one) for name, one in scoring.items()}
    if hasattr(scoring, "groups_column"):  # a cluster_scorer would weight a second time
        scoring = scoring.scoring
    scorer = get_scorer(scoring)
    if not hasattr(scorer, "set_score_request"):
        raise ValueError(
            f"The estimator's scoring={scoring!r} cannot be given sample weights. Use the name of "
            "a scorer, or sklearn.metrics.make_scorer."
        )
    return scorer.set_score_request(sample_weight=True)


def adopt_tags(tags: Tags, estimator: Any) -> Tags:
    """Give a meta-estimator the kind, the inputs and the targets of the one that it wraps."""
    base = get_tags(estimator)
    tags.estimator_type = base.estimator_type
    tags.regressor_tags, tags.classifier_tags = base.regressor_tags, base.classifier_tags
    tags.input_tags, tags.target_tags = base.input_tags, base.target_tags
    return tags


def fit_earlier_steps(
    estimator: Any, X: Data, y: Data, arguments: dict[str, Data]
) -> tuple[Data, dict[str, Data]]:
    """Fit the steps before a Pipeline's last, and give them arguments as its own `fit` would.

    Return what reaches the last step: the transformed X, and its arguments.
    """
    is_routed, table, taken = get_config()["enable_metadata_routing"], X, set[str]()
    for prefix, step in earlier_steps(estimator):
        alone = Pipeline([("step", step)])
        if is_routed:
            names = get_routing_for_object(alone).consumes("fit_transform", list(arguments))
            given = {name: name for name in names}
        else:
            names = [name for name in arguments if name.startswith(prefix)]
            given = {"step__" + name.removeprefix(prefix): name for name in names}
        taken.update(names)
        # A formula's arguments may be the names of columns.
        values = {key: _as_values(arguments[name], table, name) for key, name in given.items()}
        X = alone.fit_transform(X, y, **{k: v for k, v in values.items() if v is not None})
    prefix, last = final_step(estimator)
    requests = get_routing_for_object(last).fit.requests if is_routed and taken else {}
    own = {name.removeprefix(prefix): v for name, v in arguments.items() if name not in taken}
    for name, request in requests.items():
        source = request if isinstance(request, str) else name
        if request is not False and source in arguments:
            own.pop(source, None)
            own[name] = arguments[source]
    return X, own


def earlier_steps(estimator: Any) -> Iterator[tuple[str, Any]]:
    """Yield the steps before the last, each after the prefix of its parameters."""
    prefix = ""
    while isinstance(estimator, Pipeline):
        *earlier, (last_name, estimator) = estimator.steps
        for name, step in earlier:
            if step is not None and step != "passthrough":
                yield f"{prefix}{name}__", step
        prefix += f"{last_name}__"


def _as_values(value: Data, table: Data, name: str) -> Data:
    return Table(table).column(value, name) if isinstance(value, str) else value


def inner_estimators(estimator: Any) -> Iterator[Any]:
    """Yield a fitted estimator, and then what predicts for it, through Pipelines and searches."""
    yield estimator
    if isinstance(estimator, FrozenEstimator):
        yield from inner_estimators(estimator.estimator)
    elif isinstance(estimator, Pipeline):
        yield from inner_estimators(final_step(estimator)[1])
    elif hasattr(estimator, "best_estimator_"):
        yield from inner_estimators(estimator.best_estimator_)
