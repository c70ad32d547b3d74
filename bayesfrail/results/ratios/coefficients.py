"""The ratios that are the exponentials of single coefficients, and what each is called."""

from collections import Counter

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.distributions.effects import CovariateEffects
from bayesfrail.distributions.links import LOG_LINK
from bayesfrail.errors import warn
from bayesfrail.formula.extensions import CURE
from bayesfrail.formula.parser import required_columns
from bayesfrail.model.event import EventModel
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.output import ESTIMATE_COLUMNS, TableOrDraws, index_summary
from bayesfrail.results.ratios.subjects import covariate_name
from bayesfrail.results.uncertainty import IntervalMethod
from bayesfrail.terms.base import Term


def is_ratio_scale(event: EventModel, parameter: str) -> bool:
    """Return whether covariates multiply what a predictor acts on, rather than add to it as they do to ``Q``."""
    if parameter in ("", CURE):
        return True
    return any(block.name == parameter and block.link == LOG_LINK for block in event.parameter_blocks())


def measure_name(event: EventModel, parameter: str) -> str:
    """Return the name of a covariate's effect on an ancillary ``parameter`` or, for ``""``, on the main predictor."""
    if parameter == CURE:
        return "odds ratio of cure"
    if parameter:
        return f"ratio of {parameter}" if is_ratio_scale(event, parameter) else f"difference in {parameter}"
    return event.effects.ratio_name + (" if uncured" if event.predictor_map.has_cure else "")


def _terms_by_predictor(event: EventModel, name: str) -> list[list[Term]]:
    """Return the terms that use the column ``name``: in the main predictor, then in each baseline parameter's."""
    return [
        event.data.formula.terms_using(name, parameter) for parameter in ("", *event.predictor_map.baseline_parameters)
    ]


def warn_of_shape_covariates(event: EventModel, effects: CovariateEffects) -> None:
    """Warn of covariates that are in both the main predictor and a shape's, and so have no constant ratio."""
    terms_by_column = {name: _terms_by_predictor(event, name) for name in event.data.design.input_columns}
    in_both = [name for name, (main_terms, *shape_terms) in terms_by_column.items() if main_terms and any(shape_terms)]
    if in_both:
        warn(
            f"{', '.join(in_both)} also changes the baseline's shape, so it has no constant {effects.ratio_name}: "
            "this is only exp(beta). See effect(), hazard_ratio_curves() or contrast()."
        )


def log_constant_ratios(event: EventModel, parameters: Parameters, effects: CovariateEffects) -> dict[str, Array]:
    """Return the log ratio, ``(n_sets,)``, of each coefficient of the main predictor, by its term.

    ``effects`` chooses hazard ratios or time ratios. A Weibull's or an exponential's coefficients are converted if the
    model was fitted on the other scale.
    """
    terms = [column.term for column in event.predictor.columns if not column.target.parameter]
    beta = parameters.beta[:, : len(terms)]
    if effects is not event.effects:
        power = event.baseline.time_ratio_power(parameters.phi[:, 0])
        if (
            power is None
            or event.baseline.n_strata > 1
            or event.predictor_map.baseline_parameters
            or event.predictor_map.knots
        ):
            raise ValueError(f"This model has no constant {effects.ratio_name}s. Fit it with effects={effects.name!r}.")
        beta = np.asarray(effects.convert_weibull_coefficients(beta, power[:, None]))
    warn_of_shape_covariates(event, effects)
    return dict(zip(terms, beta.T))


@np.errstate(over="ignore")
def summarise_ratios(
    method: IntervalMethod, effects: CovariateEffects, terms: list[str], log_ratios: Array, level: float
) -> TableOrDraws:
    """Return the hazard ratios or time ratios of some terms, from their logs, ``(n_sets, n_terms)``."""
    summary = method.summarise(np.exp(log_ratios), level)
    return index_summary(method, effects.ratio_name.replace(" ", "_"), summary, "term", pd.Index(terms))


def _is_whole_effect(event: EventModel) -> list[bool]:
    """Return, for each coefficient, whether it is the whole effect of a number or of a level on its predictor.

    It is not in an interaction, a polynomial, a spline or contrasts other than against a reference level. Nor, in the
    main predictor, if its covariate also changes the baseline or is in an offset.
    """
    design = event.data.design
    formula = event.data.formula
    names = event.data.frame.columns
    described = list(zip(design.columns, design.column_factors))
    terms = {(column.target.parameter, factors) for column, factors in described}
    uses = Counter((parameter, name) for parameter, factors in terms for name in required_columns(factors, names))
    on_shape = [name for parameter, name in uses if parameter not in ("", CURE)]
    uses.update(("", name) for name in [*on_shape, *required_columns([*formula.offset, *formula.strata], names)])
    return [
        len(factors) == 1
        and (covariate_name(column) == str(factors[0]) or covariate_name(column).startswith(f"{factors[0]}[T."))
        and all(uses[column.target.parameter, name] == 1 for name in required_columns(factors, names))
        for column, factors in described
    ]


@np.errstate(all="ignore")
def coefficient_ratios(model: Model, parameters: Parameters, method: IntervalMethod, level: float) -> pd.DataFrame:
    """Return ``exp(beta)`` for every coefficient of a covariate, indexed by its label in the summary.

    Besides ``estimate, lower, upper``, the columns are: ``term``, with its event's prefix; its ``measure``; whether it
    ``is_main`` and ``is_whole_effect``; and ``inputs``, the columns of the data that it uses.
    """
    rows = {}
    betas = []
    for prefix, event, event_parameters in zip(model.event_prefixes, model.events, model.split_by_event(parameters)):
        measures = {
            name: measure_name(event, name) if is_ratio_scale(event, name) else f"exp(beta_{name})"
            for name in ["", *event.predictor_map.ancillary_parameters]
        }
        described = zip(event.data.design.column_factors, _is_whole_effect(event), event_parameters.beta.T)
        for column, (factors, is_whole_effect, beta) in zip(event.predictor.columns, described):
            if column.term:
                parameter = column.target.parameter
                inputs = required_columns(factors, event.data.frame.columns)
                rows[prefix + column.label] = (
                    prefix + column.term,
                    measures[parameter],
                    not parameter,
                    is_whole_effect,
                    inputs,
                )
                betas.append(beta)
    table = pd.DataFrame(list(rows.values()), list(rows), ["term", "measure", "is_main", "is_whole_effect", "inputs"])
    summary = method.summarise(np.exp(np.reshape(betas, (len(betas), len(parameters))).T), level)
    return table.astype({"is_main": bool, "is_whole_effect": bool}).assign(**dict(zip(ESTIMATE_COLUMNS, summary)))
