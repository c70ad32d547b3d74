"""The hazard of a model under some values of its parameters, whether it has one event or several."""

from bayesfrail._runtime.slices import consecutive_slices
from bayesfrail._types import Array
from bayesfrail.data.risk_sets import EventTimeGrid
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import MultiEventModel
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.cure import CureHazard
from bayesfrail.results.hazards.group_averaged import GroupAveragedHazard
from bayesfrail.results.hazards.multi_event import MultiEventHazard
from bayesfrail.results.hazards.smooth import ParametricHazard
from bayesfrail.results.hazards.steps import StepHazard
from bayesfrail.results.uncertainty import CovarianceRoot, IntervalMethod


def build_smooth_hazard(model: Model, parameters: Parameters, spread: IntervalMethod) -> Hazard:
    """With parametric or flexible baselines."""
    if not isinstance(model, MultiEventModel):
        kind = CureHazard if model.has_cure else ParametricHazard
        return kind(model, parameters, spread)
    parts = [
        ParametricHazard(alone, own, spread)
        for alone, own in zip(model.single_event_models, model.split_by_event(parameters))
    ]
    return MultiEventHazard(model, parameters, parts)


def build_step_hazard(model: Model, parameters: Parameters, jumps: Array, deviations: CovarianceRoot) -> Hazard:
    """With nonparametric baselines. Each event's slots follow those of the last."""
    if not isinstance(model, MultiEventModel):
        return StepHazard(model, parameters, jumps, deviations)
    spans = consecutive_slices(
        len(EventTimeGrid(alone.data.response, alone.data.rows.stratum)) for alone in model.single_event_models
    )
    each = zip(model.single_event_models, model.split_by_event(parameters), spans)
    parts = [StepHazard(alone, own, jumps[span], deviations.slice_baseline(span)) for alone, own, span in each]
    return MultiEventHazard(model, parameters, parts)


def average_over_groups(hazard: Hazard) -> Hazard:
    """The hazard that answers for a model, averaged over unknown groups. That of several events does so itself."""
    needs_averaging = hazard.model.groups.latent_terms and not isinstance(hazard, MultiEventHazard)
    return GroupAveragedHazard(hazard) if needs_averaging else hazard
