"""``from_pymc``: a fit from a model that the user wrote or altered, and a sample of its posterior."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.bayes.custom.fit import CoefficientNames, CustomFit
from bayesfrail.bayes.custom.new_data import NewDataReader
from bayesfrail.bayes.custom.row_graph import RowParameterGraph
from bayesfrail.bayes.custom.sampled_model import SampledCustomModel
from bayesfrail.bayes.distributions.cluster_dims import CLUSTER_DIM
from bayesfrail.bayes.fit import BayesFit, warn_if_unreliable
from bayesfrail.bayes.graphs import current_value
from bayesfrail.bayes.model.priors import conflict
from bayesfrail.bayes.model_source import CustomModelSource
from bayesfrail.bayes.posterior import Posterior
from bayesfrail.data.survival import SurvivalData
from bayesfrail.model.event import EventModel
from bayesfrail.model.group_effects import GroupParameters
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.predictor import LinearPredictor
from bayesfrail.model.tabulated import TabulatedModel

if TYPE_CHECKING:
    from bayesfrail._runtime.compat import ArviZData

_LIKE_ROW = "like row"  # a column that names the first row with the same hazard, where no container tells rows apart


def _is_constant(draws: Array) -> bool:
    return bool(np.isfinite(draws[0]) and (draws == draws[0]).all())


def _fit_of_formula(sampled: SampledCustomModel, built: Model) -> BayesFit:
    """Only the parameters have been altered, so the formula still describes every row."""
    given = sampled.rv_arguments
    named = {block.name: sampled.model[block.name] for block in built.layout if block.name in sampled.model.named_vars}
    of_likelihood = {"_beta": given.beta, "_phi": given.phi, "_theta": given.theta, "_effects": given.effects}
    values = sampled.evaluate_all_draws(of_likelihood | named)
    leading = (len(values["_theta"]),)
    sd, cor = (built.layout.sublayout(role).join(values, leading) for role in (Role.GROUP_SDS, Role.CORRELATIONS))
    groups = GroupParameters(sd, built.groups.angles_from_correlations(cor), values["_effects"]) if sd.size else None
    theta, loadings = np.split(values["_theta"], [1], axis=1)
    parameters = Parameters(values["_beta"], values["_phi"], theta.ravel(), groups, loadings if loadings.size else None)

    held: dict[str, float] = {}
    for block in built.layout:
        if block.name in named and block.name not in sampled.draws:
            by_label = zip(block.labels, values[block.name].reshape(len(parameters), -1).T)
            held |= {label: float(draws[0]) for label, draws in by_label if _is_constant(draws)}
    assert sampled.rv_spec.formula_metadata is not None
    others = sampled.reported_names(hidden={*named, *sampled.rv_spec.formula_metadata.auxiliary_names})
    posterior = Posterior(replace(built, fixed=held), parameters, sampled.idata_groups, others, sampled.variable.name)
    return BayesFit(posterior, sampled.prior_strings(), CustomModelSource(sampled.model, lost="its pm.Model"))


def _plain_model(sampled: SampledCustomModel) -> Model:
    """The model's laws on its rows, without covariates."""
    laws = sampled.rv_spec.likelihood_spec
    predictor = LinearPredictor.from_data(sampled.data, centred=False)
    event = EventModel(sampled.data, replace(sampled.rv_spec.baseline, strata={}), laws.effects, predictor)
    return Model((event,), laws.frailty, laws.delayed_entry)


def _columns(model: pm.Model, data: SurvivalData) -> dict[str, Array]:
    """The containers that vary by row, and whose names the data have not taken."""
    held = {container.name: current_value(container.name, container) for container in model.data_vars}
    by_row = {name: values for name, values in held.items() if values.shape == (len(data.rows),)}
    return {name: values for name, values in by_row.items() if name not in data.frame and np.ptp(values) > 0}


def _tabulated(
    sampled: SampledCustomModel, plain: Model, graph: RowParameterGraph
) -> tuple[TabulatedModel, Parameters]:
    """With the containers as further columns of the data, by which results can be grouped and labelled."""
    data = plain.data
    has_one_theta = len(graph.evaluate_first_draw({}).theta) == 1
    listing = graph.tabulate({}, np.zeros_like(data.cluster) if has_one_theta else data.cluster)
    added = _columns(sampled.model, data)
    if sampled.rv_spec.formula_metadata is not None:
        added = {
            name: values for name, values in added.items() if name in graph.container_values and name != "stratum_index"
        }
    describing = graph.required_containers("eta") | graph.required_containers("phi")
    of_groups = [name for term in plain.groups.latent_terms for name in data.grouping_columns(term.grouping)]
    inputs = [*dict.fromkeys([*data.design.input_columns, *of_groups]), *(name for name in added if name in describing)]

    hazards = pd.DataFrame({"kind": listing.predictor_index, "stratum": listing.stratum})
    described = data.frame.assign(**added)[inputs].reset_index(drop=True)
    descriptions = len(described.drop_duplicates()) if inputs else 1
    if len(pd.concat([described, hazards], axis=1).drop_duplicates()) > descriptions:
        added[_LIKE_ROW] = hazards.reset_index().groupby(["kind", "stratum"])["index"].transform("min").to_numpy()
        inputs.append(_LIKE_ROW)
    wider = replace(data, frame=data.frame.assign(**added), source_frame=data.source_frame.assign(**added))
    return TabulatedModel.from_model(
        plain.with_data(wider), listing.predictor_index, listing.stratum, inputs
    ), listing.parameters


def _reader(sampled: SampledCustomModel, data: SurvivalData, graph: RowParameterGraph) -> NewDataReader:
    """New rows may name their clusters in any container that holds the labels, or by a name that no container has."""
    source = sampled.rv_spec.formula_metadata
    held = {container.name: current_value(container.name, container) for container in sampled.model.data_vars}
    labels = data.cluster_labels[data.cluster]
    holding_labels = [
        name for name, values in held.items() if values.shape == labels.shape and (labels == values).all()
    ]
    plain = [CLUSTER_DIM, f"{sampled.variable.name}_{CLUSTER_DIM}"]
    if source is None:
        names = [*holding_labels, *(name for name in plain if name not in held)]
        return NewDataReader(graph, data, frozenset(held), tuple(names), formula_model=None)
    return NewDataReader(graph, data, frozenset(held), (source.model.data.cluster_name, *plain), source.model)


def _fit_of_graph(sampled: SampledCustomModel, plain: Model) -> CustomFit:
    """The rows' hazards are whatever the model's graph says."""
    graph = RowParameterGraph(sampled.model, sampled.variable, sampled.draws, len(plain.data.rows))
    model, parameters = _tabulated(sampled, replace(plain, fixed={}), graph)
    others = sampled.reported_names(hidden=())
    in_predictor = {ancestor.name for ancestor in ancestors([sampled.rv_arguments.offset, sampled.rv_arguments.beta])}
    source = sampled.rv_spec.formula_metadata
    has_coefficients = source is not None and source.model.event.predictor.name in others
    naming = CoefficientNames(
        predictors=[name for name in others if name in in_predictor],
        terms=source.model.event.predictor.column_names if source and has_coefficients else None,
    )
    return CustomFit(
        Posterior(model, parameters, sampled.idata_groups, others, sampled.variable.name),
        sampled.prior_strings(),
        CustomModelSource(sampled.model, lost="its pm.Model, and answers for other rows than those fitted"),
        naming,
        reader=_reader(sampled, model.data, graph),
    )


@progress_bar.with_progress("Reading the model")
def from_pymc(model: pm.Model, idata: ArviZData | xr.Dataset) -> BayesFit:
    """The fit of a PyMC model that you have sampled yourself.

    For a hand-written model, the summary lists the free variables, and the deterministics that are not by row. In its
    answers, ``newdata`` holds values for the model's ``pm.Data``, by name; and for a conditional one the cluster
    labels, under their container's name or as ``"cluster"``. A model from ``build_model`` takes the formula's columns.
    A summary within the graph, such as ``age.mean()``, keeps the value that it had in the data fitted.

    Parameters
    ----------
    model : pymc.Model
        With one observed ``SharedFrailty``, or from ``build_model`` and perhaps altered. It must hold the data that
        were sampled. Later changes to them do not affect the fit.
    idata : xarray.DataTree or arviz.InferenceData
        What ``pm.sample`` returned, or its posterior group. It is not changed.

    Returns
    -------
    BayesFit

    Raises
    ------
    ValueError
        If the sample is not one of this model and its data.

    Warns
    -----
    ConvergenceWarning
        If the chains diverged or have not mixed.
    DataWarning
        If the posterior lies far in the tail of a default prior of ``build_model``.
    """
    sampled = SampledCustomModel(model, idata)
    sampled.check_can_predict()
    conflict.warn_of_conflicts(conflict.medians_from_pymc_model(model, sampled.draws))
    if sampled.formula_model_if_same_design is not None:
        return warn_if_unreliable(_fit_of_formula(sampled, sampled.formula_model_if_same_design))
    return warn_if_unreliable(_fit_of_graph(sampled, sampled.formula_model_if_same_response or _plain_model(sampled)))
