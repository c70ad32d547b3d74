"""Whether one model lies within another. The laws say which of them nest; this adds the rest of a model."""

from dataclasses import replace

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.formula.extensions import CURE
from bayesfrail.model import variance_components
from bayesfrail.model.event import EventModel
from bayesfrail.model.frailty_structure import FrailtyStructure, make_frailty_structure
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import MultiEventModel
from bayesfrail.terms.predictor_targets import PredictorTarget
from bayesfrail.terms.rank import MIN_UNEXPLAINED_SHARE, unexplained_shares


def _effects_nest(inner: EventModel, outer: EventModel) -> bool:
    if inner.effects is outer.effects or not (inner.predictor.column_names or inner.groups.terms):
        return True
    any_phi = np.zeros(inner.baseline.phi_shape)
    is_plain = not (inner.predictor_map.baseline_parameters or inner.predictor_map.knots)
    return is_plain and inner.baseline.time_ratio_power(any_phi) is not None


def _unexplained(outer: EventModel, aim: PredictorTarget, X: Array) -> Array:
    """For covariates of one aim, the most that is left of each, at any time, by the outer ones that act within it."""
    rows = outer.data.rows
    stratum = rows.stratum * (aim.parameter != CURE)
    shares = []
    for time in [aim.start, *(knot for knot in outer.predictor_map.knots if aim.start < knot < aim.stop)]:
        acting = [
            place
            for place, (term, own) in enumerate(outer.predictor.columns)
            if term and own.parameter == aim.parameter and aim.start <= own.start <= time < own.stop <= aim.stop
        ]
        shares.append(unexplained_shares(X, rows.X[acting], stratum))
    return np.max(shares, axis=0)


def _lacking_term(inner: EventModel, outer: EventModel) -> str | None:
    """A covariate of the inner model that the outer one's do not span, if their rows can be lined up."""
    same_rows = inner.data.frame.index.equals(outer.data.frame.index)
    same_times = np.array_equal(inner.data.response.time, outer.data.response.time)
    if not (inner.predictor.column_names and same_rows and same_times):
        return None

    columns = inner.predictor.columns
    for aim in dict.fromkeys(column.target for column in columns if column.term):
        places = [place for place, column in enumerate(columns) if column.term and column.target == aim]
        unexplained = _unexplained(outer, aim, inner.data.rows.X[places])
        if unexplained.max() > MIN_UNEXPLAINED_SHARE:
            return columns[places[unexplained.argmax()]].name
    return None


def _known_value(model: Model, label: str, outer: Model) -> float | None:
    """That which a model gives to a parameter of the ``outer`` one, unless it estimates it."""
    if label in model.layout.labels:
        return model.fixed.get(label)
    if label in outer.layout.labels_with_role(Role.COEFFICIENTS):
        return 0.0
    return outer.frailty.null_theta if label in outer.layout.labels_with_role(Role.FRAILTY) else None


def _has_groups(inner: Model, outer: Model) -> bool:
    """Whether the normal effects of two models, a log-normal frailty among them, are compared as ``components``."""
    return bool(inner.groups.terms or outer.groups.terms)


def _check_fixed_alike(inner: Model, outer: Model) -> None:
    """What the outer model fixes, the inner must fix at the same value, and with the same meaning."""
    small = inner.event
    large = outer.event
    same_form = (small.baseline.name, small.baseline.knots) == (large.baseline.name, large.baseline.knots)
    of_components = {
        own.label for own in variance_components.find_variance_components(outer).values() if _has_groups(inner, outer)
    }
    for label, value in outer.fixed.items():
        if label in of_components:
            continue
        same_meaning = small.effects is large.effects or label == "theta"
        if label in outer.layout.labels_with_role(Role.BASELINE):
            same_meaning &= same_form
        if _known_value(inner, label, outer) != value or not same_meaning:
            raise ValueError(f"The models are not nested: only the larger fixes {label} at {value:g}. Use compare().")
    for block in inner.layout.blocks_with_role(Role.BASELINE):
        for label in block.labels:
            if inner.fixed.get(label) == block.link.lower and label not in outer.fixed:
                raise ValueError(f"{label} is fixed on the edge of its range, where the test does not hold.")


def _other_sharing(model: Model) -> FrailtyStructure:
    """The part of the frailty, unless it is among the normal components."""
    return (
        make_frailty_structure(NO_FRAILTY, model.delayed_entry)
        if variance_components.is_normal_frailty(model)
        else model.frailty_structure
    )


def _same_entry(inner: Model, outer: Model) -> bool:
    """Whether any frailty of the inner model is conditioned on entry as the outer one conditions it."""
    if inner.frailty is NO_FRAILTY or not (inner.delayed_entry or outer.delayed_entry):
        return True
    return inner.frailty_structure.is_nested_in(outer.frailty_structure, inner.data, outer.data)


def _frailty_edges(inner: Model, outer: Model) -> int:
    law = outer.frailty
    is_absent = inner.frailty is not law or inner.fixed.get("theta") in (law.null_theta, 0.0)
    return int(is_absent and outer.free_indices(Role.FRAILTY).size > 0)


def _by_event(inner: MultiEventModel, outer: MultiEventModel) -> list[tuple[Model, Model]]:
    """Each event's two models, without the frailty."""
    pairs = [
        (small, outer.single_event_models[outer.event_index(name)])
        for name, small in zip(inner.event_names, inner.single_event_models)
    ]
    return [(replace(small, frailty=NO_FRAILTY), replace(large, frailty=NO_FRAILTY)) for small, large in pairs]


def refuse_unidentified_loadings(model: Model) -> None:
    """Under no frailty a loading means nothing, so the statistic has no chi-squared law (Davies, 1977)."""
    labels = [model.layout.labels[place] for place in model.free_indices(Role.LOADING)]
    if labels:
        raise ValueError(
            f"Without a frailty {', '.join(labels)} is not identified, so this test does not hold. "
            "Test a fit whose loadings= are fixed, or read the interval of theta."
        )


def _check_frailty_of_several(inner: MultiEventModel, outer: MultiEventModel) -> None:
    if not inner.frailty_structure.is_nested_in(outer.frailty_structure, inner.data, outer.data):
        raise ValueError("The models are not nested: their frailties differ. Use compare().")
    is_absent = inner.frailty is NO_FRAILTY or inner.fixed.get("theta") == inner.frailty.null_theta
    if is_absent and outer.frailty is not NO_FRAILTY:
        refuse_unidentified_loadings(outer)
    if not is_absent and inner.event_names[0] != outer.event_names[0]:
        raise ValueError("The loadings are relative to the first event, so put the same one first in both models.")
    shared = outer.layout.labels_with_role(Role.FRAILTY) + (
        [] if is_absent else outer.layout.labels_with_role(Role.LOADING)
    )
    for label in shared:
        if label in outer.fixed and _known_value(inner, label, outer) != outer.fixed[label]:
            raise ValueError(f"The models are not nested: only the larger fixes {label} at {outer.fixed[label]:g}.")


def count_boundary_parameters(inner: Model, outer: Model) -> int:
    """How many parameters a nested model has at an end of the range over which the outer one estimates them."""
    if isinstance(inner, MultiEventModel) and isinstance(outer, MultiEventModel):
        of_events = sum(count_boundary_parameters(*pair) for pair in _by_event(inner, outer))
        return of_events + _frailty_edges(inner, outer)
    of_frailty = _frailty_edges(inner, outer)
    of_cure = int(outer.has_cure and not inner.has_cure)
    if not _has_groups(inner, outer):
        return of_frailty + of_cure
    return (
        variance_components.count_boundary_components(inner, outer)
        + (0 if variance_components.is_normal_frailty(outer) else of_frailty)
        + of_cure
    )


def _check_cure_nests(inner: Model, outer: Model) -> None:
    """Where none is cured, a coefficient of the cure means nothing (Davies, 1977)."""
    if inner.has_cure and not outer.has_cure:
        raise ValueError("The models are not nested: the larger has no cure fraction. Use compare().")
    slopes = [
        column.label for column in outer.event.predictor.columns if column.target.parameter == CURE and column.term
    ]
    idle = [label for label in slopes if label not in outer.fixed]
    if idle and not inner.has_cure:
        raise ValueError(
            f"Without a cure fraction {', '.join(idle)} is not identified, so this test does not hold. "
            "Test against a fit with 'cure ~ 1', and that against this one."
        )


def _check_sharing_nests(inner: Model, outer: Model) -> None:
    small = inner.frailty_structure
    large = outer.frailty_structure
    if _has_groups(inner, outer):
        variance_components.check_components_nested(inner, outer)
        small = _other_sharing(inner)
        large = _other_sharing(outer)
    if not (small.is_nested_in(large, inner.data, outer.data) and _same_entry(inner, outer)):
        raise ValueError("The models are not nested: their frailties differ. Use compare().")


def _check_one_event(inner: Model, outer: Model) -> None:
    _check_sharing_nests(inner, outer)
    _check_cure_nests(inner, outer)
    _check_fixed_alike(inner, outer)
    small = inner.event
    large = outer.event
    same_shapes = small.baseline.name == large.baseline.name or not small.predictor_map.baseline_parameters
    if not (small.baseline.is_nested_in(large.baseline) and _effects_nest(small, large) and same_shapes):
        raise ValueError(
            f"The {small.baseline.name} {small.effects.name} model is not nested in the interior of the "
            f"{large.baseline.name} {large.effects.name} one. Use compare()."
        )
    term = _lacking_term(small, large)
    if term is not None:
        raise ValueError(f"The models are not nested: the larger lacks '{term}'. Use compare().")


def check_nested(inner: Model, outer: Model) -> None:
    """Refuse models of the same data unless the first is a special case of the second."""
    if outer.n_free <= inner.n_free:
        raise ValueError("lrtest(small, large) takes the model with fewer parameters first, nested within the other.")
    if set(inner.event_prefixes) != set(outer.event_prefixes):
        raise ValueError("The models' events have different names. Fit both with the same keys in their dicts.")
    if not (isinstance(inner, MultiEventModel) and isinstance(outer, MultiEventModel)):
        _check_one_event(inner, outer)
        return
    _check_frailty_of_several(inner, outer)
    for small, large in _by_event(inner, outer):
        _check_one_event(small, large)
