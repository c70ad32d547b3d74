"""A model's free variables and their priors, and how they make up the likelihood's parameters.

A *block* is an array of parameters under one name, such as ``beta``. The elements of each ``SampledBlock`` are divided
among variables, according to whether they are fixed, have a prior of the user's, or keep the default. A *key* is what
the user gives a prior under: a block's name, or an element's label such as ``beta[trt]``.

``phi`` is the baseline's parameters as the likelihood's kernel takes them: unconstrained, and for an average subject.
"""

import copy
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array, ArrayOrTensor
from bayesfrail.bayes.model.priors import coefficients, group_variables, hyperpriors, user_priors
from bayesfrail.bayes.model.priors.correlated_effects import CorrelatedEffectsVariable
from bayesfrail.bayes.model.priors.group_variables import LKJVariable
from bayesfrail.bayes.model.priors.parametrizations import SampledBlock, SampledBlockValues, choose_parametrization
from bayesfrail.bayes.model.priors.variables import (
    FixedVariable,
    FreeVariable,
    Hyperparameter,
    HyperparameterValues,
    UserPriorVariable,
)
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import spelling_suggestion
from bayesfrail.limits import MAX_SAMPLED_EFFECTS, check_size
from bayesfrail.model.event import CentringOrigin
from bayesfrail.model.group_effects import GroupParameters, GroupStructure
from bayesfrail.model.layout import ParameterBlock, ParameterLayout, Role
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters

GivenPriors: TypeAlias = Mapping[str, TensorVariable]


class _PriorSource(NamedTuple):
    """The source of one element's prior: the block that it is sampled in, and the user's key (None by default)."""

    block: ParameterBlock
    key: str | None
    is_fixed: bool = False


def _candidate_sources(sampled: SampledBlock, index: int) -> list[_PriorSource]:
    """Return the keys under which the user could give one element a prior, in order of precedence."""
    if sampled.default_block.role is Role.GROUP_EFFECTS:  # every prediction takes them to be normal
        return []
    blocks = list(dict.fromkeys([sampled.reported_block or sampled.default_block, sampled.block_for_element(index)]))
    sources = [_PriorSource(block, key) for block in blocks for key in (block.labels[index], block.name)]
    if sampled.is_reparametrized:  # a prior on the whole reported block then comes last
        sources.sort(key=lambda source: source.key == source.block.name and source.block is sampled.reported_block)
    return sources


def _label_to_name(block: ParameterBlock, key: str) -> str:
    """Return a variable's name for an element's label, as ``beta_age`` for ``beta[age]``, keeping an event's prefix."""
    prefix, separator, _ = block.name.rpartition("::")
    return prefix + separator + re.sub(r"\W+", "_", key.removeprefix(prefix + separator)).strip("_")


def concatenate_last_axis(parts: Sequence[ArrayOrTensor], leading: tuple[int, ...], xp: ModuleType) -> ArrayOrTensor:
    """Concatenate arrays of shape ``(*leading, n)`` along the last axis. There may be only one array, or none."""
    if len(parts) == 1:
        return parts[0]
    return xp.concatenate(parts, axis=-1) if parts else xp.zeros((*leading, 0), "float64")


class Priors:
    """The default priors of a model, with the user's in place of some.

    Without ``heavy_tails``, each default that is Student's t is normal instead, as it is in older saved fits.

    Attributes
    ----------
    model : Model
    given_priors : dict
        The user's priors, by key.
    free_variables : list of FreeVariable
        The variables to sample. A hyperparameter comes before whatever depends on it.
    hyperparameters : list of Hyperparameter
    fixed_variables : list of FixedVariable
    layout : ParameterLayout
        Where each free variable sits in a vector of them all.
    """

    def __init__(self, model: Model, given_priors: GivenPriors | None, heavy_tails: bool = True) -> None:
        if given_priors is not None and not isinstance(given_priors, Mapping):
            raise ValueError("priors must be a dict, such as {'theta': pm.Exponential.dist(1)}.")
        remedy = "Merge levels, put the finest in cluster(), or use fitfrail."
        check_size(model.groups.n_effects, MAX_SAMPLED_EFFECTS, "group effects to sample", remedy)
        self.model = model
        self.given_priors = model.layout.with_full_labels(given_priors or {})
        self._heavy_tails = heavy_tails
        self._parametrisation = choose_parametrization(model, [*self.given_priors, *self._fixed_block_names()])

        frailty_blocks = map(
            SampledBlock, [*model.layout.blocks_with_role(Role.FRAILTY), *model.layout.blocks_with_role(Role.LOADING)]
        )
        sampled_blocks = [
            *coefficients.sampled_blocks(model),
            *self._parametrisation.sampled_blocks(),
            *frailty_blocks,
            *group_variables.sampled_blocks(model),
        ]
        self._sampled_blocks = [sampled for sampled in sampled_blocks if sampled.default_block.size]
        self._sampled_layout = ParameterLayout(sampled.default_block for sampled in self._sampled_blocks)

        self._precisions = group_variables.level_precisions(model.groups)
        self._variables: list[FreeVariable] = []
        for sampled in self._sampled_blocks:
            for source, indices in self._indices_by_source(sampled).items():
                self._variables.append(self._make_variable(sampled, source, indices))
        self.fixed_variables = [variable for variable in self._variables if isinstance(variable, FixedVariable)]
        self._check_user_priors()

        self.hyperparameters: list[Hyperparameter] = []
        for variable in self._variables:
            if isinstance(variable, UserPriorVariable):
                self._add_hyperparameters(variable.name, variable.key, variable.dist)
        self.free_variables = [
            *self.hyperparameters,
            *(variable for variable in self._variables if variable not in self.fixed_variables),
        ]
        if not self.free_variables:
            raise ValueError("Every parameter is fixed, so there is no posterior. fitfrail gives the likelihood there.")
        self.layout = ParameterLayout(free.block for free in self.free_variables)

    def _fixed_block_names(self) -> list[str]:
        """Return the names of the blocks that have any fixed element."""
        return [block.name for block in self.model.layout if not self.model.fixed.keys().isdisjoint(block.labels)]

    def _indices_by_source(self, sampled: SampledBlock) -> dict[_PriorSource, list[int]]:
        """Return the indices of a block's elements, grouped by the source of their priors."""
        reported = sampled.default_block if sampled.reported_block is None else sampled.reported_block
        indices = defaultdict(list)
        for index, label in enumerate(reported.labels):
            if label in self.model.fixed:
                indices[_PriorSource(reported, f"{reported.name}_held", is_fixed=True)].append(index)
                continue
            matches = (source for source in _candidate_sources(sampled, index) if source.key in self.given_priors)
            indices[next(matches, _PriorSource(sampled.block_for_element(index), None))].append(index)
        return indices

    def _add_hyperparameters(self, name: str, key: str, dist: TensorVariable) -> None:
        """Add a hyperparameter for each random variable within a prior, once only if several priors share it.

        The ``sigma`` of the prior on ``beta`` is named ``beta_sigma``.
        """
        for parent, parameter in hyperpriors.random_parents(dist).items():
            if any(other.dist is parent for other in self.hyperparameters):
                continue
            self._add_hyperparameters(f"{name}_{parameter}", key, parent)
            taken = {variable.name for variable in (*self.hyperparameters, *self._variables)}
            unique_name = f"{name}_{parameter}"
            if unique_name in taken:
                unique_name = f"{unique_name}_{len(self.hyperparameters) + 1}"
            self.hyperparameters.append(Hyperparameter.from_distribution(unique_name, key, parent))
            self.hyperparameters[-1].check()

    def hyperparameter_values(self, values: Mapping[str, ArrayOrTensor]) -> HyperparameterValues:
        """Return the hyperparameters among ``values``, keyed by their distributions in place of their names."""
        return {hyper.dist: values[hyper.name] for hyper in self.hyperparameters if hyper.name in values}

    def _variable_name(self, sampled: SampledBlock, source: _PriorSource, indices: list[int]) -> str:
        """Name a variable: as its block if it is the whole block, and otherwise like ``beta_age`` or ``beta_rest``."""
        block, key, _ = source
        is_partly_used = sampled.is_reparametrized and block is sampled.default_block
        whole_size = sum(sampled.is_reparametrized) if is_partly_used else block.size
        if len(indices) == whole_size:
            return block.name
        name = f"{block.name}_rest" if key is None or key == block.name else _label_to_name(block, key)
        if name == block.name or any(variable.name == name for variable in self._variables):
            return f"{name}_{self._sampled_layout.block_slice(sampled.default_block).start + indices[0]}"
        return name

    def group_terms_for(self, sampled: SampledBlock) -> GroupStructure:
        """Return the group terms of the event that a sampled block belongs to."""
        prefixed_events = zip(self.model.event_prefixes, self.model.events)
        return next(event.groups for prefix, event in prefixed_events if sampled.name.startswith(prefix))

    def _lkj_variable(self, sampled: SampledBlock, source: _PriorSource, indices: list[int]) -> FreeVariable | None:
        """Return the LKJ variable for some correlations, or None if the user has given them another kind of prior."""
        groups = self.group_terms_for(sampled)
        eta = (
            group_variables.DEFAULT_LKJ_ETA
            if source.key is None
            else user_priors.lkj_eta(self.given_priors[source.key])
        )
        is_joint = eta is not None and (source.key is None or source.key == source.block.name)
        if not is_joint and np.array(group_variables.term_size_by_correlation(groups))[indices].max() > 2:
            raise ValueError(
                "The correlations of more than two effects need a prior on them all together: "
                "priors={'cor': pm.LKJCorr.dist(n=3, eta=2)}."
            )
        if eta is None:
            return None
        name = sampled.name if len(indices) == sampled.default_block.size else f"{sampled.name}_{indices[0]}"
        return group_variables.make_lkj_variable(groups, name, sampled, indices, source.key, eta)

    def _make_variable(self, sampled: SampledBlock, source: _PriorSource, indices: list[int]) -> FreeVariable:
        name = self._variable_name(sampled, source, indices)
        if source.is_fixed:
            values = np.array([self.model.fixed[source.block.labels[index]] for index in indices])
            return FixedVariable(name, sampled, source.block, indices, values)
        if sampled.default_block.role is Role.CORRELATIONS and (lkj := self._lkj_variable(sampled, source, indices)):
            return lkj
        if sampled.name in self._precisions:
            return CorrelatedEffectsVariable(name, sampled, source.block, indices, self._precisions[sampled.name])
        if source.key is None and source.block.prior is None:
            raise ValueError(
                f"With part of {sampled.name} fixed, the rest cannot be smoothed. Give a prior on {sampled.name!r}."
            )
        if source.key is None:
            return FreeVariable(name, sampled, source.block, indices, has_heavy_tails=self._heavy_tails)
        return UserPriorVariable(name, sampled, source.block, indices, source.key, self.given_priors[source.key])

    def _known_keys(self) -> list[str]:
        keys = []
        for sampled in self._sampled_blocks:
            for index in range(sampled.default_block.size):
                for block, *_ in _candidate_sources(sampled, index):
                    keys += [block.name, block.labels[index]]
        return list(dict.fromkeys([*keys, *self._parametrisation.alternative_prior_keys]))

    def _choosable_variables(self) -> list[FreeVariable]:
        """Return the variables whose priors the user may choose: all but the standardised group effects."""
        return [variable for variable in self._variables if variable.source_block.role is not Role.GROUP_EFFECTS]

    def _check_user_priors(self) -> None:
        """Raise ``ValueError`` if a prior of the user's is unused, or does not suit its parameter."""
        user_variables = [variable for variable in self._variables if isinstance(variable, UserPriorVariable)]
        # A prior on a whole block may be left with no element, if each has one of its own.
        used = {variable.key for variable in self._variables if isinstance(variable, UserPriorVariable | LKJVariable)}
        used |= {
            variable.source_block.name
            for variable in self._choosable_variables()
            if variable not in self.fixed_variables
        }
        for key in self.given_priors:
            if key in used:
                continue
            if key in self.model.fixed or key in self._fixed_block_names():
                raise ValueError(f"{key!r} is fixed, so it cannot have a prior too. Keep one.")
            known = self._known_keys()
            if key in known:
                raise ValueError(f"The prior on {key!r} conflicts with another on the same quantity. Keep one.")
            raise ValueError(
                f"There is no parameter {key!r} to put a prior on. "
                f"Choose from {', '.join(known)}.{spelling_suggestion(key, known)}"
            )
        for user_variable in user_variables:
            user_variable.check()

    def with_data(self, data: SurvivalData) -> "Priors":
        """Return these priors, unchanged, for the same model of other data."""
        other = copy.copy(self)
        other.model = self.model.with_data(data)
        return other

    def prior_strings(self) -> dict[str, str]:
        """Return the prior of each element as text, by its label, with the hyperparameters last."""
        names = {hyper.dist: hyper.name for hyper in self.hyperparameters}
        rows = []
        for variable in self._choosable_variables():
            first = self._sampled_layout.block_slice(variable.sampled_block.default_block).start
            labelled_block = (
                variable.sampled_block.reported_block
                if isinstance(variable, LKJVariable) and variable.sampled_block.reported_block
                else variable.source_block
            )
            for index, text in zip(variable.indices, variable.prior_strings(names)):
                rows.append((first + index, labelled_block.labels[index], text))
        table = {label: text for _, label, text in sorted(rows)}
        for hyper in self.hyperparameters:
            table |= zip(hyper.block.labels, hyper.prior_strings(names))
        return table

    def _gather(
        self, sampled: SampledBlock, values: Mapping[str, ArrayOrTensor], leading: tuple[int, ...], xp: ModuleType
    ) -> SampledBlockValues:
        """Gather a sampled block's elements from the values of its variables, on their link scales."""
        variables = [other for other in self._variables if other.sampled_block is sampled]
        parts = []
        is_default = np.zeros(sampled.default_block.size, bool)
        for variable in variables:
            flat = values[variable.name].reshape((*leading, len(variable.indices)))
            parts.append(variable.source_block.link.apply(flat, xp))
            is_default[variable.indices] = variable.source_block is sampled.default_block
        if len(parts) == 1:
            return SampledBlockValues(parts[0], is_default)
        order = np.argsort(np.concatenate([variable.indices for variable in variables]))
        return SampledBlockValues(xp.concatenate(parts, axis=-1)[..., order], is_default)

    # The methods below compute the likelihood's parameters from the variables' ``values``, by name. For the
    # ``pm.Model``, ``leading`` is ``()`` and ``xp`` is pytensor.tensor; for draws, they are ``(n_draws,)`` and numpy.

    def _gather_role(
        self, role: Role, values: Mapping[str, ArrayOrTensor], leading: tuple[int, ...], xp: ModuleType
    ) -> dict[SampledBlock, SampledBlockValues]:
        return {
            sampled: self._gather(sampled, values, leading, xp)
            for sampled in self._sampled_blocks
            if sampled.default_block.role is role
        }

    def beta(
        self, values: Mapping[str, ArrayOrTensor], leading: tuple[int, ...], origin: CentringOrigin, xp: ModuleType
    ) -> ArrayOrTensor:
        """Return the coefficients, ``(*leading, n_coefficients)``."""
        gathered = self._gather_role(Role.COEFFICIENTS, values, leading, xp)
        return concatenate_last_axis(
            coefficients.assemble_coefficients(self.model, gathered, origin.mean, xp), leading, xp
        )

    def linked_values_for_role(
        self, role: Role, values: Mapping[str, ArrayOrTensor], leading: tuple[int, ...], xp: ModuleType
    ) -> ArrayOrTensor:
        """Return the link-scale values of every block with a role, ``(*leading, n)``. Correlations are partial ones."""
        return concatenate_last_axis(
            [gathered.linked_values for gathered in self._gather_role(role, values, leading, xp).values()], leading, xp
        )

    def phi(
        self,
        values: Mapping[str, ArrayOrTensor],
        beta: ArrayOrTensor,
        leading: tuple[int, ...],
        origin: CentringOrigin,
        xp: ModuleType,
    ) -> ArrayOrTensor:
        """Return the baseline kernel's parameters, ``(*leading, n_strata, n_phi)``."""
        by_name = {
            sampled.name: gathered
            for sampled, gathered in self._gather_role(Role.BASELINE, values, leading, xp).items()
        }
        return self._parametrisation.phi(
            by_name, self.model.event.shift_to_zero_covariates(beta, origin, xp), origin.log_unit, xp
        )

    def theta(self, values: Mapping[str, ArrayOrTensor], leading: tuple[int, ...], xp: ModuleType) -> ArrayOrTensor:
        """Return the frailty's parameter, of shape ``leading``. It is 0 without a frailty."""
        if self.model.groups.integrated_term is not None:
            return self.model.groups.theta_from_sd(self.linked_values_for_role(Role.GROUP_SDS, values, leading, xp))
        return values["theta"].reshape(leading) if "theta" in values else xp.zeros(leading, "float64")

    def _group_parameters(self, values: Mapping[str, Array], n_draws: int) -> GroupParameters:
        groups = self.model.groups
        sd = self.linked_values_for_role(Role.GROUP_SDS, values, (n_draws,), np)
        angle = np.arcsin(self.linked_values_for_role(Role.CORRELATIONS, values, (n_draws,), np))
        standardized = ParameterLayout(self.layout.blocks_with_role(Role.GROUP_EFFECTS)).join(values, (n_draws,))
        return groups.with_standardized_effects(GroupParameters(sd, angle, standardized), standardized)

    @np.errstate(all="ignore")
    def parameters_from_draws(self, draws: Array) -> Parameters:
        """Return the likelihood's parameters, from draws of the free variables, ``(n_draws, layout.size)``."""
        leading = (len(draws),)
        values = self.layout.split(draws) | {
            fixed.name: np.tile(fixed.values, (*leading, 1)) for fixed in self.fixed_variables
        }
        beta = self.beta(values, leading, self.model.event.origin, np)
        phi = self.phi(values, beta, leading, self.model.event.origin, np)
        groups = self._group_parameters(values, len(draws)) if self.model.groups.terms else None
        theta = self.theta(values, leading, np)
        loadings = np.asarray(self.linked_values_for_role(Role.LOADING, values, leading, np))
        beta, phi, theta = map(np.ascontiguousarray, (beta, phi, theta))
        return Parameters(beta, phi, theta, groups, loadings if loadings.size else None)

    def draw(self, rng: np.random.Generator) -> Parameters:
        """Draw one set of the likelihood's parameters from the priors."""
        normals = rng.standard_normal(self._sampled_layout.size)
        values: dict[str, Array] = {}
        for variable in self.free_variables:
            variable_normals = (
                np.zeros(0) if variable in self.hyperparameters else self._select_normals(variable, normals)
            )
            drawn = variable.draw(variable_normals, self.hyperparameter_values(values), rng)
            values[variable.name] = drawn.reshape(variable.block.shape)
        return self.parameters_from_draws(self.layout.join(values, (1,)))

    def _select_normals(self, variable: FreeVariable, normals: Array) -> Array:
        return normals[self._sampled_layout.block_slice(variable.sampled_block.default_block)][variable.indices]
