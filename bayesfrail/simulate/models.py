"""Simulators and observation schedules for the rows of a ``Model``.

Throughout, ``parameters`` holds a single value of each parameter, such as one posterior draw.
"""

from dataclasses import replace

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.survival import SurvivalData
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.stacking import stack_responses
from bayesfrail.simulate.competing_risks import CompetingRisksSimulator
from bayesfrail.simulate.schedule import ObservationSchedule
from bayesfrail.simulate.single_event import SingleEventSimulator, with_ancillary_predictors


def redraw_group_effects(model: Model, parameters: Parameters, rng: np.random.Generator) -> Parameters:
    """Return the parameters with new effects for any group-specific terms that are not integrated out."""
    if not model.groups.latent_terms:
        return parameters
    return replace(parameters, groups=model.groups.draw_new_effects(parameters.required_groups, rng))


def _single_event_simulator(model: Model, parameters: Parameters) -> SingleEventSimulator:
    event = model.event
    rows = model.data.rows
    baseline = event.parametric_baseline
    (phi,) = parameters.phi
    (predictor,) = event.linear_predictor(parameters, rows)
    main_simulator = SingleEventSimulator(
        baseline.distribution, phi, rows.stratum, predictor, event.effects, baseline.time_scale.log_unit
    )
    return with_ancillary_predictors(
        main_simulator, event.predictor_map, parameters.beta[0], event.predictor.centred_covariates(rows)
    )


def _competing_risks_simulator(model: Model, parameters: Parameters) -> CompetingRisksSimulator:
    event_simulators = list(map(_single_event_simulator, model.single_event_models, model.split_by_event(parameters)))
    (loadings,) = model.loadings(parameters)
    return CompetingRisksSimulator(
        event_simulators, loadings, model.data.is_terminal, has_common_time_scale=not model.data.time_scale_mismatch
    )


def build_simulator_and_frailties(
    model: Model, parameters: Parameters, rng: np.random.Generator
) -> tuple[SingleEventSimulator | CompetingRisksSimulator, Array]:
    """Return a simulator of the model's rows, given the group effects, and new frailties, ``(n_rows,)``."""
    data = model.data
    simulator = (
        _competing_risks_simulator(model, parameters)
        if data.has_named_events
        else _single_event_simulator(model, parameters)
    )
    entry = data.response.start if model.delayed_entry else None
    (theta,) = parameters.theta_for_strata(data.rows.cluster_strata(data.cluster))
    return simulator, simulator.draw_frailties(model.frailty, theta, data.cluster, entry, rng)


def draw_schedule_from_data(data: SurvivalData, rng: np.random.Generator) -> ObservationSchedule:
    """Draw a schedule under which the data could have been observed. Several events' rows are stacked by event."""
    responses = [part.response for part in data.parts.values()]
    if len(responses) == 1:
        return ObservationSchedule.from_response(data.response, rng)
    if data.time_scale_mismatch:
        censoring_time = np.concatenate(
            [ObservationSchedule.from_response(response, rng).censoring_time for response in responses]
        )
    else:
        censoring_time = np.tile(ObservationSchedule.from_response(data.response, rng).censoring_time, len(responses))
    return ObservationSchedule(censoring_time, stack_responses(responses).start)
