"""Build the ``Hazard`` of a model with one event or several, under given parameter sets."""

from collections.abc import Callable

from bayesfrail._runtime.slices import consecutive_slices
from bayesfrail._types import Array
from bayesfrail.data.risk_sets import EventTimeGrid
from bayesfrail.distributions.frailties.cluster_integrals import ClusterIntegral, CureIntegral
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.cure import CureHazard
from bayesfrail.results.hazards.group_averaged import GroupAveragedHazard
from bayesfrail.results.hazards.multi_event.hazard import MultiEventHazard
from bayesfrail.results.hazards.smooth import ParametricHazard
from bayesfrail.results.hazards.steps import StepHazard
from bayesfrail.results.uncertainty import CovarianceRoot, IntervalMethod

# The cluster integrals whose curves or histories are not those of a ParametricHazard.
_HAZARD_BY_INTEGRAL: dict[type[ClusterIntegral], type[ParametricHazard]] = {CureIntegral: CureHazard}


def build_smooth_hazard(model: Model, parameters: Parameters, interval_method: IntervalMethod) -> Hazard:
    """Return the hazard of a model with parametric or flexible baselines."""
    if not model.data.has_named_events:
        hazard_class = _HAZARD_BY_INTEGRAL.get(type(model.cluster_integral), ParametricHazard)
        return hazard_class(model, parameters, interval_method)
    parts = [
        ParametricHazard(event_model, event_parameters, interval_method)
        for event_model, event_parameters in zip(model.single_event_models, model.split_by_event(parameters))
    ]
    return MultiEventHazard(model, parameters, parts)


def build_step_hazard(
    model: Model,
    parameters: Parameters,
    jumps: Array,
    covariance_root: CovarianceRoot,
    build: Callable[[Model, Parameters, Array, CovarianceRoot], StepHazard] = StepHazard,
) -> Hazard:
    """Return the hazard of a model with nonparametric baselines.

    ``jumps`` has one entry for each slot of the first event's ``EventTimeGrid``, then of the second's, and so on.
    ``build`` makes the hazard of one event.
    """
    if not model.data.has_named_events:
        return build(model, parameters, jumps, covariance_root)
    spans = consecutive_slices(
        len(EventTimeGrid(event_model.data.response, event_model.data.rows.stratum))
        for event_model in model.single_event_models
    )
    by_event = zip(model.single_event_models, model.split_by_event(parameters), spans)
    parts = [
        build(event_model, event_parameters, jumps[span], covariance_root.slice_baseline(span))
        for event_model, event_parameters, span in by_event
    ]
    return MultiEventHazard(model, parameters, parts)


def average_over_groups(hazard: Hazard) -> Hazard:
    """Return ``hazard`` averaged over the effects of unknown groups. A multi-event hazard averages them itself."""
    needs_averaging = hazard.model.groups.latent_terms and not isinstance(hazard, MultiEventHazard)
    return GroupAveragedHazard(hazard) if needs_averaging else hazard
