"""What a user's sampled model holds: its rows, its draws, and how much of any formula is left."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array
from bayesfrail.bayes.custom import trace
from bayesfrail.bayes.custom.draw_function import PerDrawEvaluator
from bayesfrail.bayes.distributions.arguments import ClusteredRVSpec, is_absent, to_observed_matrix
from bayesfrail.bayes.distributions.cluster_dims import cluster_labels, clustered_variables
from bayesfrail.bayes.distributions.clustered import get_rv_arguments
from bayesfrail.bayes.distributions.row_checks import prepare_custom_data
from bayesfrail.bayes.graphs import current_shape, current_value, depends_on_random_variable, is_same_data
from bayesfrail.bayes.model import containers
from bayesfrail.bayes.model.priors import description
from bayesfrail.data.survival import SurvivalData
from bayesfrail.likelihood.parametric import MultiEventLikelihoodSpec
from bayesfrail.model.model import Model

if TYPE_CHECKING:
    from bayesfrail._runtime.compat import ArviZData


def find_clustered_variable(model: pm.Model) -> TensorVariable:
    """The model's one observed variable that a fit can describe."""
    if not isinstance(model, pm.Model):
        raise TypeError(f"model must be a pm.Model, not {type(model).__name__}.")
    found = clustered_variables(model.observed_RVs)
    if len(found) != 1:
        raise ValueError(
            f"The model must have exactly one observed SharedFrailty, or come from build_model; it has {len(found)}."
        )
    if not model.free_RVs:
        raise ValueError("The model has no free variable, and so no posterior.")
    return found[0]


class CustomModel:
    """A model and its clustered variable."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.variable = find_clustered_variable(model)
        self.rv_spec: ClusteredRVSpec = self.variable.owner.op.rv_spec
        self.rv_arguments = get_rv_arguments(self.variable)

    @cached_property
    def data(self) -> SurvivalData:
        """As the model holds them."""
        given = self.rv_arguments
        labels = cluster_labels(self.model, self.variable)
        _, cluster = np.unique(current_value("cluster", given.cluster), return_inverse=True)
        if cluster.max() + 1 != len(labels):
            raise ValueError("The model's cluster_index must number the clusters from 0, leaving none out.")
        start = None if is_absent(given.start) else current_value("start", given.start)
        weights = None if is_absent(given.counts) else current_value("weights", given.counts)[cluster]
        observed = current_value("observed", self.model.rvs_to_values[self.variable])
        in_order = pd.Categorical.from_codes(cluster, labels)
        by_row = labels[cluster] if labels.is_monotonic_increasing else in_order
        return prepare_custom_data(
            observed, by_row, start, weights, self.rv_spec.likelihood_spec.has_interval_censoring
        )

    @cached_property
    def formula_model_if_same_response(self) -> Model | None:
        """The model that ``build_model`` was given, if this still observes its outcomes in its clusters."""
        if self.rv_spec.formula_metadata is None:
            return None
        then = self.rv_spec.formula_metadata.model.event.data
        now = self.data
        bounds = self.rv_spec.likelihood_spec.has_interval_censoring
        pairs = [
            (to_observed_matrix(now.response, bounds), to_observed_matrix(then.response, bounds)),
            (now.cluster_weights, then.cluster_weights),
        ]
        if now.response.start is not None and then.response.start is not None:
            pairs.append((now.response.start, then.response.start))
        same = np.array_equal(now.cluster, then.cluster) and all(is_same_data(*pair) for pair in pairs)
        return self.rv_spec.formula_metadata.model if same else None

    def has_same_design(self, built: Model) -> bool:
        """Whether the covariates, offset, strata and groups are still those of a formula's model."""
        given = self.rv_arguments
        if depends_on_random_variable([given.covariates, given.offset, given.stratum]):
            return False
        rows = built.event.data.rows
        predictor = built.event.predictor
        covariates = current_value("covariates", given.covariates) + predictor.centre[:, None]
        offset = current_value("offset", given.offset) + predictor.offset_centre
        stratum = current_value("strata", given.stratum)
        same_covariates = len(covariates) == len(rows.X) and all(map(is_same_data, covariates, rows.X))
        same_strata = np.array_equal(stratum, rows.stratum)
        return same_covariates and is_same_data(offset, rows.offset) and same_strata and self._has_groups_of(built)

    def _has_groups_of(self, built: Model) -> bool:
        fitted = containers.design_arrays(built.event.data.rows, built.groups)
        held = {name: getattr(self.rv_arguments, name) for name in fitted.keys() & {"group_covariates", "effect_index"}}
        if depends_on_random_variable(held.values()):
            return False
        return all(is_same_data(current_value(name, tensor), fitted[name]) for name, tensor in held.items())

    @cached_property
    def formula_model_if_same_design(self) -> Model | None:
        """The formula's, if only its parameters have been altered."""
        built = self.formula_model_if_same_response
        has_one_theta = isinstance(self.rv_spec.likelihood_spec, MultiEventLikelihoodSpec) or current_shape(
            self.rv_arguments.theta
        ) == (1,)
        return built if built is not None and self.has_same_design(built) and has_one_theta else None

    def check_can_predict(self) -> None:
        """Where no formula describes the rows, answers follow from one event's steady predictor and its law."""
        laws = self.rv_spec.likelihood_spec
        if (
            isinstance(laws, MultiEventLikelihoodSpec) or laws.predictor_map
        ) and self.formula_model_if_same_design is None:
            raise ValueError(
                "A model of several events, or with tve() or a clause after ';', must hold the rows that it was built "
                "from. For others, call build_model on them."
            )


class SampledCustomModel(CustomModel):
    """The same, with a sample of its posterior."""

    def __init__(self, model: pm.Model, idata: ArviZData) -> None:
        super().__init__(model)
        self.idata_groups = trace.read_idata_groups(idata, model, self.variable.name)
        trace.check_same_data(self.idata_groups, model, self.variable)
        self.draws = trace.free_variable_draws(self.idata_groups["posterior"], model)

    def evaluate_all_draws(self, outputs: Mapping[str, TensorVariable]) -> dict[str, Array]:
        """Some tensors under each draw."""
        by_draw = PerDrawEvaluator(self.model, list(outputs.values())).evaluate_each_draw(self.draws, {})
        return {name: np.stack(values) for name, values in zip(outputs, zip(*by_draw))}

    def reported_names(self, hidden: Collection[str]) -> list[str]:
        """The free variables, then the deterministics that are not by row."""
        posterior = self.idata_groups["posterior"]
        names = [variable.name for variable in self.model.free_RVs]
        for variable in self.model.deterministics:
            if variable.name in posterior:
                one_draw = posterior[variable.name].isel(chain=0, draw=0)
                if len(self.data.rows) not in one_draw.shape:
                    names.append(variable.name)
        return [name for name in names if name not in hidden]

    def prior_strings(self) -> dict[str, str]:
        """In words."""
        names = {variable: variable.name for variable in (*self.model.free_RVs, *self.model.deterministics)}
        return {variable.name: description.format_prior(variable, names) for variable in self.model.free_RVs}
