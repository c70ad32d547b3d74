"""Refusing the changing effects and the clauses that a baseline, or its effects, cannot take."""

from bayesfrail.data.clauses import CURE
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import suggest
from bayesfrail.laws.effects import Effects
from bayesfrail.laws.lifetimes import LIFETIMES
from bayesfrail.likelihood.baselines import ModelBaseline
from bayesfrail.likelihood.routes import Routes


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
