"""The rows of a model, made ready to simulate."""

from dataclasses import replace

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.multi_event import SeveralData
from bayesfrail.data.survival import SurvivalData
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import JointModel
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.stacking import stacked_outcome
from bayesfrail.simulate.competing_risks import Rivals
from bayesfrail.simulate.population import Population, with_sides
from bayesfrail.simulate.schedule import Schedule


def in_new_groups(model: Model, one: Parameters, rng: np.random.Generator) -> Parameters:
    """With the effects of any latent group terms drawn anew."""
    if not model.groups.latent:
        return one
    return replace(one, groups=model.groups.redrawn(one.of_groups, rng))


def _population(model: Model, one: Parameters) -> Population:
    event = model.event
    rows = model.data.rows
    baseline = event.parametric_baseline
    (phi,) = one.phi
    (predictor,) = event.linear_predictor(one, rows)
    steady = Population(baseline.law, phi, rows.stratum, predictor, event.effects, baseline.scale.log_unit)
    return with_sides(steady, event.routes, one.beta[0], event.predictor.covariates(rows))


def _rivals(model: JointModel, one: Parameters) -> Rivals:
    populations = list(map(_population, model.alone, model.split(one)))
    (loadings,) = model.loadings(one)
    return Rivals(populations, loadings, model.data.ends, one_clock=not model.data.clock_fault)


def populate(model: Model, one: Parameters, rng: np.random.Generator) -> tuple[Population | Rivals, Array]:
    """The rows' hazards under one value of the parameters and of the group effects, and new frailties for them."""
    data = model.data
    population = _rivals(model, one) if isinstance(model, JointModel) else _population(model, one)
    entry = data.outcome.start if model.delayed_entry else None
    (theta,) = one.theta_in(data.rows.cluster_strata(data.cluster))
    return population, population.frailties(model.frailty, theta, data.cluster, entry, rng)


def schedule_of(data: SurvivalData, rng: np.random.Generator) -> Schedule:
    """One under which the data could have been seen. For several events it is of each one's rows in turn."""
    if not isinstance(data, SeveralData):
        return Schedule.of(data.outcome, rng)
    outcomes = [part.outcome for part in data.parts.values()]
    if data.clock_fault:
        limit = np.concatenate([Schedule.of(outcome, rng).limit for outcome in outcomes])
    else:
        limit = np.tile(Schedule.of(data.outcome, rng).limit, len(outcomes))
    return Schedule(limit, stacked_outcome(outcomes).start)
