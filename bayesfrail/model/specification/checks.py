"""Checking changing effects and clauses against the baseline and its effects.

Refusing what a cure fraction does not go with.
"""

import numpy as np

from bayesfrail.data import subjects
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.baselines.registry import LIFETIMES
from bayesfrail.distributions.effects import Effects
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.errors import suggest, warn
from bayesfrail.formula.extensions import CURE
from bayesfrail.io import columns
from bayesfrail.model.baselines import ModelBaseline, NonparametricBaseline
from bayesfrail.model.event import Event
from bayesfrail.model.frailty_structure import Sharing
from bayesfrail.model.predictor import Routes
from bayesfrail.terms.predictor_targets import without_period


def _check_parameter(name: str, baseline: ModelBaseline) -> None:
    if name == CURE or name in baseline.movable:
        return
    if baseline.name in LIFETIMES and name == LIFETIMES[baseline.name].level:
        raise ValueError(
            f"{name} sets the level of the {baseline.name} baseline, which is what the covariates before the ';' act "
            "on. Write them there."
        )
    if not baseline.movable:
        raise ValueError(
            f"The {baseline.name} baseline has no parameter {name!r} to take covariates. Use baseline='weibull', which "
            "has a shape; or write tve(x) or strata(x)."
        )
    known = [*baseline.movable, CURE]
    raise ValueError(
        f"The {baseline.name} baseline has no parameter {name!r} to take covariates. "
        f"Choose from {', '.join(known)}.{suggest(name, known)}"
    )


def check_sides(data: SurvivalData, baseline: ModelBaseline, effects: Effects) -> None:
    """Refuse a formula whose further predictors do not suit these."""
    for side in data.formula.sides:
        _check_parameter(side.parameter, baseline)
    routes = Routes.of(data.design.columns)
    if routes.knots and effects.moves_clock:
        raise ValueError(
            "tve() changes a hazard ratio, so it needs effects='ph'. Under 'aft', put the covariate on a shape "
            "instead, as in '...; shape ~ x'."
        )
    if routes.knots and routes.moved:
        name, *_ = routes.moved
        raise ValueError(
            f"tve() and '{name} ~' are two ways to let a hazard ratio change, and do not go together. Write tve() for "
            "each such covariate, or put them all on the shape."
        )


def _far_changing(event: Event) -> list[str]:
    """Those whose effects change where the baseline cannot jump."""
    baseline = event.baseline
    jumps = baseline.knots if baseline.name == "piecewise" else []
    each = zip(event.predictor.columns, event.predictor.is_off_centre)
    far = [column for column, is_far in each if is_far and column.aim.start and column.aim.start not in (jumps or [])]
    return list(dict.fromkeys(without_period(column.term) for column in far))


def warn_of_origins(event: Event) -> None:
    """Say so where the origin of a covariate is part of the model, and lies outside the data."""
    changing = [] if isinstance(event.baseline, NonparametricBaseline) else _far_changing(event)
    if changing:
        warn(
            f"The {event.baseline.name} baseline is the smooth hazard at {', '.join(changing)} = 0, which is outside "
            "these data. Any change in that effect then makes every subject's hazard jump, so the fit will hide it. "
            f"Write tve(center({changing[0]})), or use the nonparametric baseline."
        )
    steady = np.array(event.predictor.terms, object)[event.off_centre_under_shapes]
    if steady.size:
        warn(
            f"With covariates on a shape under ph, the model depends on the origin of {', '.join(steady)}, and 0 is "
            f"outside these data. It may fit badly, or have several maxima. Write center({steady[0]}) before the ';', "
            "or use effects='aft'."
        )


_ONE_ROW_EACH = "With 'cure ~', each row is a whole subject, who is cured or is not."


def _has_cure(data: SurvivalData) -> bool:
    """Whether one event's formula gives it a cure fraction."""
    return any(side.parameter == CURE for side in data.formula.sides)


def _refuse_split_rows(data: SurvivalData) -> None:
    remedy = f"{_ONE_ROW_EACH} Give each subject one row; for an effect that changes with time, write tve(x)."
    if data.named_subjects is not None:
        later = data.named_subjects.follows(np.ones(len(data.cluster), bool))
        if later.any():
            columns.refuse(data.subject, "names a subject again", data.frame.index, later, remedy)
        return
    group = data.cluster if data.clustered else np.zeros(len(data.cluster), np.int64)
    follows = subjects.joins(group, data.outcome) > 0
    follows_censoring = subjects.joins(group, data.outcome, ~data.outcome.event) > 0
    if follows.mean() > subjects.CHANCE_JOINS or (data.clustered and follows_censoring.any()):
        remedy += " If these are separate subjects, say so with subject=."
        columns.refuse(data.name("start"), "starts a row just where another stops", data.frame.index, follows, remedy)


def check_frailty_for_cure(law: Frailty) -> None:
    """Refuse one that quadrature cannot integrate over."""
    if law.density is None:
        raise ValueError(
            f"The {law.name} frailty has no density in closed form, which 'cure ~' needs. "
            "Use frailty='gamma', 'invgauss' or 'lognormal'."
        )


def check_cure(data: SurvivalData, kind: type[ModelBaseline], sharing: Sharing) -> None:
    """Refuse a baseline, a frailty or rows that do not suit the formula's cure fraction, if it has one."""
    if not _has_cure(data):
        return
    if kind is NonparametricBaseline:
        raise ValueError(
            "'cure ~' needs a smooth baseline, since a nonparametric one can level off by itself. "
            "Pass baseline='weibull' or, for a free shape, baseline='spline'."
        )
    check_frailty_for_cure(sharing.law)
    if data.outcome.start is None:
        return
    _refuse_split_rows(data)
    if not sharing.delayed_entry:
        raise ValueError(f"{_ONE_ROW_EACH} One who enters late is more likely to be cured, so pass delayed_entry=True.")


def refuse_cure_among_several(parts: dict[str, SurvivalData]) -> None:
    """Refuse a dict of formulas in which any has a cure fraction."""
    for name, data in parts.items():
        if _has_cure(data):
            raise ValueError(
                f"'cure ~' does not go with a dict of formulas. Fit the formula of '{name}' by itself, which takes the "
                "other events as censoring; or leave the clause out."
            )
