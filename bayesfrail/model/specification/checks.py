"""Checks of time-varying effects, ancillary predictors and cure fractions against the rest of a model.

An *ancillary* predictor is a clause after a formula's ``;``, such as ``shape ~ x`` or ``cure ~ 1``.
"""

import numpy as np

from bayesfrail.data import subjects
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.baselines.registry import LIFETIME_DISTRIBUTIONS
from bayesfrail.distributions.effects import CovariateEffects
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.errors import spelling_suggestion, warn
from bayesfrail.formula.extensions import CURE
from bayesfrail.formula.splines import SPLINE_FUNCTIONS
from bayesfrail.io import columns
from bayesfrail.model.baselines import ModelBaseline, NonparametricBaseline
from bayesfrail.model.event import EventModel
from bayesfrail.model.frailty_structure import FrailtyStructure
from bayesfrail.model.predictor import PredictorMap
from bayesfrail.terms.predictor_targets import strip_period_suffix


def _check_parameter(name: str, baseline: ModelBaseline) -> None:
    """Raise unless ``name`` is the cure, or a parameter of the baseline that can take covariates."""
    if name == CURE or name in baseline.ancillary_parameters:
        return
    if baseline.name in LIFETIME_DISTRIBUTIONS and name == LIFETIME_DISTRIBUTIONS[baseline.name].location_parameter:
        raise ValueError(
            f"{name} sets the level of the {baseline.name} baseline, which is what the covariates before the ';' act "
            "on. Write them there."
        )
    if not baseline.ancillary_parameters:
        raise ValueError(
            f"The {baseline.name} baseline has no parameter {name!r} to take covariates. Use baseline='weibull', which "
            "has a shape; or write tve(x) or strata(x)."
        )
    known = [*baseline.ancillary_parameters, CURE]
    raise ValueError(
        f"The {baseline.name} baseline has no parameter {name!r} to take covariates. "
        f"Choose from {', '.join(known)}.{spelling_suggestion(name, known)}"
    )


def check_ancillary_predictors(data: SurvivalData, baseline: ModelBaseline, effects: CovariateEffects) -> None:
    """Raise if the formula's ancillary predictors or time-varying effects do not suit the baseline and the effects."""
    for clause in data.formula.ancillary_terms:
        _check_parameter(clause.parameter, baseline)
    predictor_map = PredictorMap.from_columns(data.design.columns)
    if predictor_map.knots and effects.is_aft:
        raise ValueError(
            "tve() changes a hazard ratio, so it needs effects='ph'. Under 'aft', put the covariate on a shape "
            "instead, as in '...; shape ~ x'."
        )
    if predictor_map.knots and predictor_map.baseline_parameters:
        name, *_ = predictor_map.baseline_parameters
        raise ValueError(
            f"tve() and '{name} ~' are two ways to let a hazard ratio change, and do not go together. Write tve() for "
            "each such covariate, or put them all on the shape."
        )


def off_centre_time_varying(event: EventModel) -> list[str]:
    """Return the covariates with an origin outside the data whose effects change, but not at a piecewise knot."""
    baseline = event.baseline
    jumps = baseline.knots if baseline.name == "piecewise" else []
    flagged_columns = zip(event.predictor.columns, event.predictor.is_off_centre)
    far = [
        column
        for column, is_far in flagged_columns
        if is_far and column.target.start and column.target.start not in (jumps or [])
    ]
    return list(dict.fromkeys(strip_period_suffix(column.term) for column in far))


def _expression_to_centre(event: EventModel, name: str) -> str:
    """Return the covariate called ``name`` or, if that is one column of a spline, the whole spline."""
    design = event.data.design
    for column, factors in zip(design.columns, design.column_factors):
        if column.term.startswith(name) and len(factors) == 1 and factors[0].function_name in SPLINE_FUNCTIONS:
            return str(factors[0])
    return name


def warn_of_uncentred_covariates(event: EventModel) -> None:
    """Warn where the origin of a covariate is part of the model, and lies outside the data."""
    varying = [] if isinstance(event.baseline, NonparametricBaseline) else off_centre_time_varying(event)
    if varying:
        warn(
            f"The {event.baseline.name} baseline is the smooth hazard at {', '.join(varying)} = 0, which is outside "
            "these data. Any change in that effect then makes every subject's hazard jump, so the fit will hide it. "
            f"Write tve(center({_expression_to_centre(event, varying[0])})), or use the nonparametric baseline."
        )
    sensitive = np.array(event.predictor.column_names, object)[event.is_origin_sensitive]
    if sensitive.size:
        warn(
            f"With covariates on a shape under ph, the model depends on the origin of {', '.join(sensitive)}, and 0 is "
            f"outside these data. It may fit badly, or have several maxima. "
            f"Write center({_expression_to_centre(event, sensitive[0])}) before the ';', or use effects='aft'."
        )


_ONE_ROW_PER_SUBJECT = "With 'cure ~', each row is a whole subject, who is cured or is not."


def _has_cure(data: SurvivalData) -> bool:
    """Return whether one event's formula gives it a cure fraction."""
    return any(clause.parameter == CURE for clause in data.formula.ancillary_terms)


def _refuse_split_rows(data: SurvivalData) -> None:
    """Raise if a subject has, or seems to have, several rows."""
    remedy = f"{_ONE_ROW_PER_SUBJECT} Give each subject one row; for an effect that changes with time, write tve(x)."
    if data.named_subjects is not None:
        is_repeat = data.named_subjects.has_earlier_marked_row(np.ones(len(data.cluster), bool))
        if is_repeat.any():
            columns.raise_column_error(
                data.subject_column, "names a subject again", data.frame.index, is_repeat, remedy
            )
        return
    group = data.cluster if data.is_clustered else np.zeros(len(data.cluster), np.int64)
    follows = subjects.count_adjoining_rows(group, data.response) > 0
    follows_censoring = subjects.count_adjoining_rows(group, data.response, ~data.response.has_event) > 0
    if follows.mean() > subjects.MAX_CHANCE_JOIN_SHARE or (data.is_clustered and follows_censoring.any()):
        remedy += " If these are separate subjects, say so with subject=."
        columns.raise_column_error(
            data.response_name("start"), "starts a row just where another stops", data.frame.index, follows, remedy
        )


def check_frailty_for_cure(frailty: Frailty) -> None:
    """Raise if the frailty has no density, which the quadrature for a cure fraction needs."""
    if frailty.density_coefficients is None:
        raise ValueError(
            f"The {frailty.name} frailty has no density in closed form, which 'cure ~' needs. "
            "Use frailty='gamma', 'invgauss' or 'lognormal'."
        )


def check_cure(data: SurvivalData, baseline_class: type[ModelBaseline], frailty_structure: FrailtyStructure) -> None:
    """Raise if the baseline, the frailty or the rows do not suit the formula's cure fraction, if it has one."""
    if not _has_cure(data):
        return
    if baseline_class is NonparametricBaseline:
        raise ValueError(
            "'cure ~' needs a smooth baseline, since a nonparametric one can level off by itself. "
            "Pass baseline='weibull' or, for a free shape, baseline='spline'."
        )
    check_frailty_for_cure(frailty_structure.distribution)
    if data.response.start is None:
        return
    _refuse_split_rows(data)
    if not frailty_structure.delayed_entry:
        raise ValueError(
            f"{_ONE_ROW_PER_SUBJECT} One who enters late is more likely to be cured, so pass delayed_entry=True."
        )


def refuse_multi_event_cure(parts: dict[str, SurvivalData]) -> None:
    """Raise if an event with a name, as in a dict of formulas, has a cure fraction."""
    for name, data in parts.items():
        if name and _has_cure(data):
            raise ValueError(
                f"'cure ~' does not go with a dict of formulas. Fit the formula of '{name}' by itself, which takes the "
                "other events as censoring; or leave the clause out."
            )
