"""The rows of a model, made ready to simulate."""

from dataclasses import replace

import numpy as np

from bayesfrail._types import Array
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.simulate.population import Population


def in_new_groups(model: Model, one: Parameters, rng: np.random.Generator) -> Parameters:
    """With the effects of any latent group terms drawn anew."""
    if not model.groups.latent:
        return one
    return replace(one, groups=model.groups.redrawn(one.of_groups, rng))


def populate(model: Model, one: Parameters, rng: np.random.Generator) -> tuple[Population, Array]:
    """The rows' hazards under one value of the parameters and of the group effects, and new frailties for them."""
    data = model.data
    event = model.event
    baseline = event.parametric_baseline
    (phi,) = one.phi
    (predictor,) = event.linear_predictor(one, data.rows)
    population = Population(baseline.law, phi, data.rows.stratum, predictor, event.effects, baseline.scale.log_unit)
    entry = data.outcome.start if model.delayed_entry else None
    (theta,) = one.theta_in(data.rows.cluster_strata(data.cluster))
    return population, population.frailties(model.frailty, theta, data.cluster, entry, rng)
