"""The hazard of a model under some values of its parameters, whether it has one event or several."""

from bayesfrail._runtime.slices import end_to_end
from bayesfrail._types import Array
from bayesfrail.data.risk_sets import Slots
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import JointModel
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.cure import CureHazard
from bayesfrail.results.hazards.group_averaged import AveragedHazard
from bayesfrail.results.hazards.multi_event import JointHazard
from bayesfrail.results.hazards.smooth import ParametricHazard
from bayesfrail.results.hazards.steps import StepHazard
from bayesfrail.results.uncertainty import Deviations, Spread


def smooth_hazard(model: Model, parameters: Parameters, spread: Spread) -> Hazard:
    """With parametric or flexible baselines."""
    if not isinstance(model, JointModel):
        kind = CureHazard if model.has_cure else ParametricHazard
        return kind(model, parameters, spread)
    parts = [ParametricHazard(alone, own, spread) for alone, own in zip(model.alone, model.split(parameters))]
    return JointHazard(model, parameters, parts)


def step_hazard(model: Model, parameters: Parameters, jumps: Array, deviations: Deviations) -> Hazard:
    """With nonparametric baselines. Each event's slots follow those of the last."""
    if not isinstance(model, JointModel):
        return StepHazard(model, parameters, jumps, deviations)
    spans = end_to_end(len(Slots(alone.data.outcome, alone.data.rows.stratum)) for alone in model.alone)
    each = zip(model.alone, model.split(parameters), spans)
    parts = [StepHazard(alone, own, jumps[span], deviations.within(span)) for alone, own, span in each]
    return JointHazard(model, parameters, parts)


def averaged(hazard: Hazard) -> Hazard:
    """The hazard that answers for a model, averaged over unknown groups. That of several events does so itself."""
    needs_averaging = hazard.model.groups.latent and not isinstance(hazard, JointHazard)
    return AveragedHazard(hazard) if needs_averaging else hazard
