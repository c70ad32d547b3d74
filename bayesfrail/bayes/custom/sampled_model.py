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
from bayesfrail.bayes.custom.draw_function import DrawFunction
from bayesfrail.bayes.distributions.arguments import Statement, as_columns, is_absent
from bayesfrail.bayes.distributions.cluster_dims import cluster_labels, clustered_variables
from bayesfrail.bayes.distributions.clustered import arguments_of
from bayesfrail.bayes.distributions.row_checks import checked_rows
from bayesfrail.bayes.graphs import current_shape, current_value, depends_on_chance, is_same_data
from bayesfrail.bayes.model import containers
from bayesfrail.bayes.model.priors import description
from bayesfrail.data.survival import SurvivalData
from bayesfrail.likelihood.parametric import JointLaws
from bayesfrail.model.model import Model

if TYPE_CHECKING:
    from bayesfrail._runtime.compat import ArviZData


def clustered_variable(model: pm.Model) -> TensorVariable:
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


class Stated:
    """A model and its clustered variable."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.variable = clustered_variable(model)
        self.statement: Statement = self.variable.owner.op.statement
        self.given = arguments_of(self.variable)

    @cached_property
    def rows(self) -> SurvivalData:
        """As the model holds them."""
        given = self.given
        labels = cluster_labels(self.model, self.variable)
        _, cluster = np.unique(current_value("cluster", given.cluster), return_inverse=True)
        if cluster.max() + 1 != len(labels):
            raise ValueError("The model's cluster_index must number the clusters from 0, leaving none out.")
        start = None if is_absent(given.start) else current_value("start", given.start)
        weights = None if is_absent(given.counts) else current_value("weights", given.counts)[cluster]
        observed = current_value("observed", self.model.rvs_to_values[self.variable])
        in_order = pd.Categorical.from_codes(cluster, labels)
        by_row = labels[cluster] if labels.is_monotonic_increasing else in_order
        return checked_rows(observed, by_row, start, weights, self.statement.laws.has_intervals)

    @cached_property
    def formulas_model(self) -> Model | None:
        """The model that ``build_model`` was given, if this still observes its outcomes in its clusters."""
        if self.statement.source is None:
            return None
        then = self.statement.source.model.event.data
        now = self.rows
        bounds = self.statement.laws.has_intervals
        pairs = [
            (as_columns(now.outcome, bounds), as_columns(then.outcome, bounds)),
            (now.cluster_weights, then.cluster_weights),
        ]
        if now.outcome.start is not None and then.outcome.start is not None:
            pairs.append((now.outcome.start, then.outcome.start))
        same = np.array_equal(now.cluster, then.cluster) and all(is_same_data(*pair) for pair in pairs)
        return self.statement.source.model if same else None

    def has_design_of(self, built: Model) -> bool:
        """Whether the covariates, offset, strata and groups are still those of a formula's model."""
        given = self.given
        if depends_on_chance([given.covariates, given.offset, given.stratum]):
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
        fitted = containers.of_design(built.event.data.rows, built.groups)
        held = {name: getattr(self.given, name) for name in fitted.keys() & {"group_covariates", "effect_index"}}
        if depends_on_chance(held.values()):
            return False
        return all(is_same_data(current_value(name, tensor), fitted[name]) for name, tensor in held.items())

    @cached_property
    def describing_model(self) -> Model | None:
        """The formula's, if only its parameters have been altered."""
        built = self.formulas_model
        has_one_theta = isinstance(self.statement.laws, JointLaws) or current_shape(self.given.theta) == (1,)
        return built if built is not None and self.has_design_of(built) and has_one_theta else None

    def check_can_answer(self) -> None:
        """Where no formula describes the rows, answers follow from one event's steady predictor and its law."""
        laws = self.statement.laws
        if (isinstance(laws, JointLaws) or laws.routes) and self.describing_model is None:
            raise ValueError(
                "A model of several events, or with tve() or a clause after ';', must hold the rows that it was built "
                "from. For others, call build_model on them."
            )


class Sampled(Stated):
    """The same, with a sample of its posterior."""

    def __init__(self, model: pm.Model, idata: ArviZData) -> None:
        super().__init__(model)
        self.groups = trace.read_groups(idata, model, self.variable.name)
        trace.check_same_data(self.groups, model, self.variable)
        self.draws = trace.free_draws(self.groups["posterior"], model)

    def stacked(self, outputs: Mapping[str, TensorVariable]) -> dict[str, Array]:
        """Some tensors under each draw."""
        by_draw = DrawFunction(self.model, list(outputs.values())).each(self.draws, {})
        return {name: np.stack(values) for name, values in zip(outputs, zip(*by_draw))}

    def reported(self, hidden: Collection[str]) -> list[str]:
        """The free variables, then the deterministics that are not by row."""
        posterior = self.groups["posterior"]
        names = [variable.name for variable in self.model.free_RVs]
        for variable in self.model.deterministics:
            if variable.name in posterior:
                one_draw = posterior[variable.name].isel(chain=0, draw=0)
                if len(self.rows.rows) not in one_draw.shape:
                    names.append(variable.name)
        return [name for name in names if name not in hidden]

    def priors(self) -> dict[str, str]:
        """In words."""
        names = {variable: variable.name for variable in (*self.model.free_RVs, *self.model.deterministics)}
        return {variable.name: description.words(variable, names) for variable in self.model.free_RVs}
