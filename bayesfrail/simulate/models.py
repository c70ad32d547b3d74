"""The rows of a model, made ready to simulate."""

from dataclasses import replace

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.multi_event import MultiEventData
from bayesfrail.data.survival import SurvivalData
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import MultiEventModel
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.stacking import stack_responses
from bayesfrail.simulate.competing_risks import CompetingRisksSimulator
from bayesfrail.simulate.population import SingleEventSimulator, with_ancillary_predictors
from bayesfrail.simulate.schedule import ObservationSchedule


def redraw_group_effects(model: Model, one: Parameters, rng: np.random.Generator) -> Parameters:
    """With the effects of any latent group terms drawn anew."""
    if not model.groups.latent_terms:
        return one
    return replace(one, groups=model.groups.draw_new_effects(one.required_groups, rng))


def _population(model: Model, one: Parameters) -> SingleEventSimulator:
    event = model.event
    rows = model.data.rows
    baseline = event.parametric_baseline
    (phi,) = one.phi
    (predictor,) = event.linear_predictor(one, rows)
    steady = SingleEventSimulator(
        baseline.distribution, phi, rows.stratum, predictor, event.effects, baseline.time_scale.log_unit
    )
    return with_ancillary_predictors(steady, event.predictor_map, one.beta[0], event.predictor.centred_covariates(rows))


def _rivals(model: MultiEventModel, one: Parameters) -> CompetingRisksSimulator:
    populations = list(map(_population, model.single_event_models, model.split_by_event(one)))
    (loadings,) = model.loadings(one)
    return CompetingRisksSimulator(
        populations, loadings, model.data.is_terminal, has_common_time_scale=not model.data.time_scale_mismatch
    )


def build_simulator_and_frailties(
    model: Model, one: Parameters, rng: np.random.Generator
) -> tuple[SingleEventSimulator | CompetingRisksSimulator, Array]:
    """The rows' hazards under one value of the parameters and of the group effects, and new frailties for them."""
    data = model.data
    population = _rivals(model, one) if isinstance(model, MultiEventModel) else _population(model, one)
    entry = data.response.start if model.delayed_entry else None
    (theta,) = one.theta_for_strata(data.rows.cluster_strata(data.cluster))
    return population, population.draw_frailties(model.frailty, theta, data.cluster, entry, rng)


def draw_schedule_from_data(data: SurvivalData, rng: np.random.Generator) -> ObservationSchedule:
    """One under which the data could have been seen. For several events it is of each one's rows in turn."""
    if not isinstance(data, MultiEventData):
        return ObservationSchedule.from_response(data.response, rng)
    outcomes = [part.response for part in data.parts.values()]
    if data.time_scale_mismatch:
        limit = np.concatenate([ObservationSchedule.from_response(outcome, rng).censoring_time for outcome in outcomes])
    else:
        limit = np.tile(ObservationSchedule.from_response(data.response, rng).censoring_time, len(outcomes))
    return ObservationSchedule(limit, stack_responses(outcomes).start)
