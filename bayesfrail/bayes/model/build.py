"""A model as a plain ``pm.Model``: the one statement of its posterior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array
from bayesfrail.bayes.distributions.arguments import ABSENT, Arguments, Source, Statement, field_names
from bayesfrail.bayes.distributions.cluster_dims import CLUSTER, label_log_likelihoods, plain_labels
from bayesfrail.bayes.distributions.clustered import ClusteredRV
from bayesfrail.bayes.model import containers
from bayesfrail.bayes.model.containers import ROW
from bayesfrail.bayes.model.priors.group_variables import effect_blocks
from bayesfrail.bayes.model.priors.model_priors import Priors
from bayesfrail.bayes.model.pymc_parameters import add_parameters, parameter_coords
from bayesfrail.likelihood.parametric import Laws
from bayesfrail.model.event import Origin
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters

OBSERVED = "outcome"


def row_coords(model: Model) -> dict[str, pd.RangeIndex | list[str]]:
    """Those of the observed matrix."""
    return {ROW: pd.RangeIndex(len(model.event.data.rows)), "field": field_names(model.data.outcome.upper is not None)}


def _constants(model: Model) -> dict[str, Array]:
    named = model.event.origin._asdict() | {"basis": model.event.parametric_baseline.basis}
    return {name: np.array(value, float) for name, value in named.items()}


def data_dependent(priors: Priors) -> dict[str, Array]:
    """By name, each container and constant in the log-probability of ``build(priors)`` that depends on the data."""
    numbers = _constants(priors.model) | containers.of_likelihood(priors.model)
    for variable in (*priors.variables, *priors.held):
        numbers |= variable.numbers()
    return numbers


def _add_outcome(
    built: pm.Model, priors: Priors, parameters: Parameters, origin: Origin, basis: TensorVariable
) -> None:
    """The containers hold the user's own values, and the graph centres them."""
    model = priors.model
    arrays = containers.of_likelihood(model) | containers.of_schedule(model.data)
    # In containers, the data stay out of the key under which PyTensor caches compiled code.
    held = {name: pm.Data(name, values) for name, values in arrays.items()}
    observed = held.pop("observed_outcome")
    centre, offset_centre = model.event.centred_at(origin)
    theta = pt.atleast_1d(parameters.theta)
    arguments = Arguments(
        beta=parameters.beta,
        phi=parameters.phi,
        theta=theta if parameters.loadings is None else pt.concatenate([theta, parameters.loadings]),
        offset=held.pop("offset") - offset_centre,
        covariates=held.pop("covariates") - centre,
        cluster=held.pop("cluster_index"),
        stratum=held.pop("stratum_index"),
        basis=basis,
        log_unit=origin.log_unit,
        effects=ABSENT if parameters.groups is None else parameters.groups.effects,
        **held,
    )
    stand_ins = [free.name for free in priors.variables if free not in priors.hyperparameters]
    source = Source(model, frozenset([*stand_ins, *(block.name for block in effect_blocks(model.groups))]))
    statement = Statement(Laws.of(model), model.event.parametric_baseline, source=source)
    built.register_rv(ClusteredRV.make(statement, arguments), OBSERVED, observed=observed)


def build(priors: Priors) -> pm.Model:
    """The free variables, the parameters that follow from them, and the observed outcome."""
    label_log_likelihoods()
    model = priors.model
    coords = {**parameter_coords(priors), CLUSTER: plain_labels(model.data.clusters), **row_coords(model)}
    constants = {name: pt.constant(value, name=name, dtype="float64") for name, value in _constants(model).items()}
    origin = Origin(**{name: constants[name] for name in Origin._fields})

    with pm.Model(coords=coords, model=None) as built:
        _add_outcome(built, priors, add_parameters(built, priors, origin), origin, constants["basis"])
    return built
