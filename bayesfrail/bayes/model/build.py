"""A model as a plain ``pm.Model``: the one statement of its posterior.

The variables of a ``pm.Model``: those that are sampled, and those that are reported.

The likelihood takes the kernel's ``phi`` straight from the free variables, since a reported parameter can overflow. Yet
``pm.do`` on a reported one must reach it. So it compares each with the expression that it was made from, and follows
the reported ones if any differs. While the two are the same graph, PyTensor's rewrites remove the comparison.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array
from bayesfrail.bayes.distributions.arguments import (
    ABSENT,
    ClusteredRVArguments,
    ClusteredRVSpec,
    FormulaMetadata,
    observed_column_names,
)
from bayesfrail.bayes.distributions.cluster_dims import CLUSTER_DIM, patch_log_likelihood_dims, storable_labels
from bayesfrail.bayes.distributions.clustered import ClusteredRV
from bayesfrail.bayes.model import containers
from bayesfrail.bayes.model.containers import ROW_DIM
from bayesfrail.bayes.model.priors import group_variables, user_priors
from bayesfrail.bayes.model.priors.group_variables import effect_blocks
from bayesfrail.bayes.model.priors.model_priors import Priors, concatenate_last_axis
from bayesfrail.distributions.effects import BaselineShift
from bayesfrail.distributions.links import IDENTITY_LINK
from bayesfrail.likelihood.parametric import LikelihoodSpec
from bayesfrail.model.event import CentringOrigin
from bayesfrail.model.group_effects import GroupParameters
from bayesfrail.model.layout import ParameterBlock, ParameterLayout, Role
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters


def parameter_coords(priors: Priors) -> dict[str, Array]:
    """Those of the reported parameters and of the free variables."""
    sampled = ParameterLayout(variable.source_block for variable in priors.free_variables)
    return {dim: np.array(labels) for dim, labels in {**priors.model.layout.coords, **sampled.coords}.items()}


def _add_free(built: pm.Model, priors: Priors) -> dict[str, TensorVariable]:
    """Each under its name, and each that is fixed as a constant."""
    values: dict[str, TensorVariable] = {}
    for variable in priors.free_variables:
        dims = variable.block.dims if variable.has_block_dims else ()
        distribution = variable.distribution(priors.hyperparameter_values(values))
        transform = user_priors.unconstraining_transform(distribution)
        values[variable.name] = built.register_rv(
            distribution, variable.name, dims=dims or None, default_transform=transform
        )
    return values | {held.name: held.as_constant() for held in priors.fixed_variables}


def _reported(built: pm.Model, block: ParameterBlock, value: TensorVariable) -> TensorVariable:
    """The model's variable for a block, which is added unless it is a free one."""
    if block.name not in built.named_vars:
        pm.Deterministic(block.name, value, dims=block.dims or None)
    return built[block.name].reshape(block.shape)


def _in_force(built: pm.Model, block: ParameterBlock, linked: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Add a block's variable. Gives its value on the link scale, and whether that is still the ``linked`` one."""
    made = block.link.invert(linked, pt)
    named = pm.Deterministic(block.name, made, dims=block.dims or None)
    is_same = pt.eq(named, made)
    return pt.switch(is_same, linked, block.link.apply(pt.specify_shape(named, block.shape), pt)), is_same.all()


def _linked(built: pm.Model, block: ParameterBlock, linked: TensorVariable) -> TensorVariable:
    """As ``_reported``, on the link scale."""
    if block.link is IDENTITY_LINK:
        return _reported(built, block, linked)
    return linked if block.name in built.named_vars else _in_force(built, block, linked)[0]


def _all_reported(built: pm.Model, layout: ParameterLayout, values: TensorVariable) -> TensorVariable:
    """The same for each block of a layout, from their values in turn and as those."""
    blocks = list(layout)
    parts = [values] if len(blocks) == 1 else [values[layout.block_slice(block)] for block in blocks]
    vectors = [_linked(built, block, own.reshape(block.shape)).ravel() for block, own in zip(blocks, parts)]
    return concatenate_last_axis(vectors, (), pt)


def _following_reported(built: pm.Model, model: Model, phi: TensorVariable, shift: BaselineShift) -> TensorVariable:
    """``phi``, unless one of the baseline's reported parameters has been replaced."""
    baseline = model.event.parametric_baseline
    linked = baseline.to_user(phi, shift, pt)
    in_force = {}
    untouched = []
    for block in model.layout.blocks_with_role(Role.BASELINE):
        own = linked[block.name].reshape(block.shape)
        in_force[block.name] = own
        if block.name not in built.named_vars:
            in_force[block.name], is_same = _in_force(built, block, own)
            untouched.append(is_same)
    if not untouched:
        return phi
    followed = baseline.from_user(in_force, 1, shift, pt).reshape(baseline.phi_shape)
    return pt.specify_shape(pt.switch(pt.all(untouched), phi, followed), baseline.phi_shape)


def _add_groups(built: pm.Model, priors: Priors, values: dict[str, TensorVariable]) -> GroupParameters:
    """The reported parameters of the group terms, and the effects that follow from those. There are no angles."""
    layout = priors.model.layout
    groups = priors.model.groups
    sd = _all_reported(
        built, layout.sublayout(Role.GROUP_SDS), priors.linked_values_for_role(Role.GROUP_SDS, values, (), pt)
    )
    cor = priors.linked_values_for_role(Role.CORRELATIONS, values, (), pt)
    if groups.n_correlations:
        cor = _all_reported(
            built,
            layout.sublayout(Role.CORRELATIONS),
            pt.stack(group_variables.correlations_from_partials(groups, cor)),
        )
    deviates = dict(zip(groups.latent_effect_columns, group_variables.standardized_effect_blocks(groups)))
    made = []
    for term in groups.latent_terms:
        root = group_variables.covariance_cholesky(groups, term, sd, cor, pt)
        made += group_variables.triangular_matvec(root, [values[deviates[slot].name] for slot in term.effect_columns])
    effects = [_reported(built, block, value) for block, value in zip(group_variables.effect_blocks(groups), made)]
    return GroupParameters(sd, ABSENT, pt.concatenate(effects) if effects else ABSENT)


def add_parameters(built: pm.Model, priors: Priors, origin: CentringOrigin) -> Parameters:
    """Add the variables to a model, and give the likelihood's parameters as tensors."""
    model = priors.model
    values = _add_free(built, priors)
    beta = _all_reported(built, model.layout.sublayout(Role.COEFFICIENTS), priors.beta(values, (), origin, pt))
    phi = priors.phi(values, beta, (), origin, pt)
    phi = _following_reported(built, model, phi, model.event.shift_to_zero_covariates(beta, origin, pt))
    theta = priors.theta(values, (), pt)
    for block in model.layout.blocks_with_role(Role.FRAILTY):
        theta = _reported(built, block, theta)
    loadings = None
    if model.layout.blocks_with_role(Role.LOADING):
        loadings = _all_reported(
            built, model.layout.sublayout(Role.LOADING), priors.linked_values_for_role(Role.LOADING, values, (), pt)
        )
    if not model.groups.terms:
        return Parameters(beta, phi, theta, None, loadings)
    groups = _add_groups(built, priors, values)
    if model.groups.integrated_term is not None:
        theta = model.groups.theta_from_sd(groups.sd)
    return Parameters(beta, phi, theta, groups, loadings)


OBSERVED_NAME = "outcome"


def row_coords(model: Model) -> dict[str, pd.RangeIndex | list[str]]:
    """Those of the observed matrix."""
    return {
        ROW_DIM: pd.RangeIndex(len(model.event.data.rows)),
        "field": observed_column_names(model.data.response.upper is not None),
    }


def _constants(model: Model) -> dict[str, Array]:
    named = model.event.origin._asdict() | {"basis": model.event.parametric_baseline.basis}
    return {name: np.array(value, float) for name, value in named.items()}


def data_dependent_values(priors: Priors) -> dict[str, Array]:
    """By name, each container and constant in the log-probability of ``build(priors)`` that depends on the data."""
    numbers = _constants(priors.model) | containers.likelihood_arrays(priors.model)
    for variable in (*priors.free_variables, *priors.fixed_variables):
        numbers |= variable.data_dependent_values()
    return numbers


def _add_outcome(
    built: pm.Model, priors: Priors, parameters: Parameters, origin: CentringOrigin, basis: TensorVariable
) -> None:
    """The containers hold the user's own values, and the graph centres them."""
    model = priors.model
    arrays = containers.likelihood_arrays(model) | containers.censoring_arrays(model.data)
    # In containers, the data stay out of the key under which PyTensor caches compiled code.
    held = {name: pm.Data(name, values) for name, values in arrays.items()}
    observed = held.pop("observed_outcome")
    centre, offset_centre = model.event.remaining_centres(origin)
    theta = pt.atleast_1d(parameters.theta)
    arguments = ClusteredRVArguments(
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
    stand_ins = [free.name for free in priors.free_variables if free not in priors.hyperparameters]
    source = FormulaMetadata(model, frozenset([*stand_ins, *(block.name for block in effect_blocks(model.groups))]))
    statement = ClusteredRVSpec(
        LikelihoodSpec.from_model(model), model.event.parametric_baseline, formula_metadata=source
    )
    built.register_rv(ClusteredRV.make_variable(statement, arguments), OBSERVED_NAME, observed=observed)


def build_pymc_model(priors: Priors) -> pm.Model:
    """The free variables, the parameters that follow from them, and the observed outcome."""
    patch_log_likelihood_dims()
    model = priors.model
    coords = {**parameter_coords(priors), CLUSTER_DIM: storable_labels(model.data.cluster_labels), **row_coords(model)}
    constants = {name: pt.constant(value, name=name, dtype="float64") for name, value in _constants(model).items()}
    origin = CentringOrigin(**{name: constants[name] for name in CentringOrigin._fields})

    with pm.Model(coords=coords, model=None) as built:
        _add_outcome(built, priors, add_parameters(built, priors, origin), origin, constants["basis"])
    return built
