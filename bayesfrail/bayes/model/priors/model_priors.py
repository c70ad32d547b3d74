"""A model's free variables and their priors, and how they make up the likelihood's parameters."""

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


class _Choice(NamedTuple):
    """The block that one free number belongs to, and the key of the user's prior on it, if there is one."""

    block: ParameterBlock
    key: str | None
    is_fixed: bool = False


def _candidates(slot: SampledBlock, place: int) -> list[_Choice]:
    """The keys that could give one of a slot's numbers a prior, the strongest claim first."""
    if slot.default_block.role is Role.GROUP_EFFECTS:  # every answer takes them to be normal
        return []
    blocks = list(dict.fromkeys([slot.reported_block or slot.default_block, slot.block_for_element(place)]))
    choices = [_Choice(block, key) for block in blocks for key in (block.labels[place], block.name)]
    if slot.is_reparametrized:  # a prior on the whole of the reported block is then for what is left
        choices.sort(key=lambda choice: choice.key == choice.block.name and choice.block is slot.reported_block)
    return choices


def _as_name(block: ParameterBlock, key: str) -> str:
    """A variable's, from the label of one of a block's elements. An event's prefix is kept."""
    prefix, mark, _ = block.name.rpartition("::")
    return prefix + mark + re.sub(r"\W+", "_", key.removeprefix(prefix + mark)).strip("_")


def concatenate_last_axis(parts: Sequence[ArrayOrTensor], leading: tuple[int, ...], xp: ModuleType) -> ArrayOrTensor:
    """End to end along their last axis, after the ``leading`` ones. There may be one, or none."""
    if len(parts) == 1:
        return parts[0]
    return xp.concatenate(parts, axis=-1) if parts else xp.zeros((*leading, 0), "float64")


class Priors:
    """The default priors of a model, with the user's in place of some.

    Without ``heavy_tails``, each default that is Student's t is normal instead, as it is in older saved fits.

    Attributes
    ----------
    model : Model
    given : dict
        The user's.
    variables : list of FreeVariable
        Any hyperparameter comes before what depends on it.
    hyperparameters : list of Hyperparameter
    held : list of HeldVariable
    layout : Layout
        Of the variables.
    """

    def __init__(self, model: Model, given: GivenPriors | None, heavy_tails: bool = True) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise ValueError("priors must be a dict, such as {'theta': pm.Exponential.dist(1)}.")
        remedy = "Merge levels, put the finest in cluster(), or use fitfrail."
        check_size(model.groups.n_effects, MAX_SAMPLED_EFFECTS, "group effects to sample", remedy)
        self.model = model
        self.given_priors = dict(given or {})
        self._heavy_tails = heavy_tails
        self._parametrisation = choose_parametrization(model, [*self.given_priors, *self._fixed_blocks()])

        frailty = map(
            SampledBlock, [*model.layout.blocks_with_role(Role.FRAILTY), *model.layout.blocks_with_role(Role.LOADING)]
        )
        slots = [
            *coefficients.sampled_blocks(model),
            *self._parametrisation.sampled_blocks(),
            *frailty,
            *group_variables.sampled_blocks(model),
        ]
        self._slots = [slot for slot in slots if slot.default_block.size]
        self._numbers = ParameterLayout(slot.default_block for slot in self._slots)

        self._parts: list[FreeVariable] = []
        for slot in self._slots:
            for choice, places in self._choices(slot).items():
                self._parts.append(self._variable(slot, choice, places))
        self.fixed_variables = [part for part in self._parts if isinstance(part, FixedVariable)]
        self._check_given()

        self.hyperparameters: list[Hyperparameter] = []
        for part in self._parts:
            if isinstance(part, UserPriorVariable):
                self._add_parents(part.name, part.key, part.dist)
        self.free_variables = [
            *self.hyperparameters,
            *(part for part in self._parts if part not in self.fixed_variables),
        ]
        if not self.free_variables:
            raise ValueError("Every parameter is fixed, so there is no posterior. fitfrail gives the likelihood there.")
        self.layout = ParameterLayout(variable.block for variable in self.free_variables)

    def _fixed_blocks(self) -> list[str]:
        return [block.name for block in self.model.layout if not self.model.fixed.keys().isdisjoint(block.labels)]

    def _choices(self, slot: SampledBlock) -> dict[_Choice, list[int]]:
        """A slot's places, grouped by where their priors come from."""
        reported = slot.default_block if slot.reported_block is None else slot.reported_block
        places = defaultdict(list)
        for place, label in enumerate(reported.labels):
            if label in self.model.fixed:
                places[_Choice(reported, f"{reported.name}_held", is_fixed=True)].append(place)
                continue
            claims = (choice for choice in _candidates(slot, place) if choice.key in self.given_priors)
            places[next(claims, _Choice(slot.block_for_element(place), None))].append(place)
        return places

    def _add_parents(self, name: str, key: str, dist: TensorVariable) -> None:
        """The ``sigma`` of the prior on ``beta`` is ``beta_sigma``. One that several priors share is added once."""
        for parent, parameter in hyperpriors.random_parents(dist).items():
            if any(known.dist is parent for known in self.hyperparameters):
                continue
            self._add_parents(f"{name}_{parameter}", key, parent)
            taken = {variable.name for variable in (*self.hyperparameters, *self._parts)}
            own = f"{name}_{parameter}"
            if own in taken:
                own = f"{own}_{len(self.hyperparameters) + 1}"
            self.hyperparameters.append(Hyperparameter.from_distribution(own, key, parent))
            self.hyperparameters[-1].check()

    def hyperparameter_values(self, values: Mapping[str, ArrayOrTensor]) -> HyperparameterValues:
        """Of those that are among some values by name."""
        return {known.dist: values[known.name] for known in self.hyperparameters if known.name in values}

    def _name(self, slot: SampledBlock, choice: _Choice, places: list[int]) -> str:
        """A whole block keeps its name. Of its parts, ``beta[age]`` is ``beta_age`` and the others ``beta_rest``."""
        block, key, _ = choice
        if len(places) == (
            sum(slot.is_reparametrized) if slot.is_reparametrized and block is slot.default_block else block.size
        ):
            return block.name
        name = f"{block.name}_rest" if key is None or key == block.name else _as_name(block, key)
        if name == block.name or any(variable.name == name for variable in self._parts):
            return f"{name}_{self._numbers.block_slice(slot.default_block).start + places[0]}"
        return name

    def group_terms_for(self, slot: SampledBlock) -> GroupStructure:
        """The group terms of the event that a slot belongs to."""
        each = zip(self.model.event_prefixes, self.model.events)
        return next(event.groups for prefix, event in each if slot.name.startswith(prefix))

    def _lkj_variable(self, slot: SampledBlock, choice: _Choice, places: list[int]) -> FreeVariable | None:
        """Unless the user has given these correlations another kind of prior."""
        groups = self.group_terms_for(slot)
        eta = (
            group_variables.DEFAULT_LKJ_ETA
            if choice.key is None
            else user_priors.lkj_eta(self.given_priors[choice.key])
        )
        is_joint = eta is not None and (choice.key is None or choice.key == choice.block.name)
        if not is_joint and np.array(group_variables.term_size_by_correlation(groups))[places].max() > 2:
            raise ValueError(
                "The correlations of more than two effects need a prior on them all together: "
                "priors={'cor': pm.LKJCorr.dist(n=3, eta=2)}."
            )
        if eta is None:
            return None
        name = slot.name if len(places) == slot.default_block.size else f"{slot.name}_{places[0]}"
        return group_variables.make_lkj_variable(groups, name, slot, places, choice.key, eta)

    def _variable(self, slot: SampledBlock, choice: _Choice, places: list[int]) -> FreeVariable:
        name = self._name(slot, choice, places)
        if choice.is_fixed:
            values = np.array([self.model.fixed[choice.block.labels[place]] for place in places])
            return FixedVariable(name, slot, choice.block, places, values)
        if slot.default_block.role is Role.CORRELATIONS and (lkj := self._lkj_variable(slot, choice, places)):
            return lkj
        if choice.key is None and choice.block.prior is None:
            raise ValueError(
                f"With part of {slot.name} fixed, the rest cannot be smoothed. Give a prior on {slot.name!r}."
            )
        if choice.key is None:
            return FreeVariable(name, slot, choice.block, places, has_heavy_tails=self._heavy_tails)
        return UserPriorVariable(name, slot, choice.block, places, choice.key, self.given_priors[choice.key])

    def _known_keys(self) -> list[str]:
        keys = []
        for slot in self._slots:
            for place in range(slot.default_block.size):
                for block, *_ in _candidates(slot, place):
                    keys += [block.name, block.labels[place]]
        return list(dict.fromkeys([*keys, *self._parametrisation.alternative_prior_keys]))

    def _listed(self) -> list[FreeVariable]:
        """The parts whose priors are the user's to choose."""
        return [part for part in self._parts if part.source_block.role is not Role.GROUP_EFFECTS]

    def _check_given(self) -> None:
        given = [part for part in self._parts if isinstance(part, UserPriorVariable)]
        # A prior on a whole block may be left with no element, if each has one of its own.
        used = {part.key for part in self._parts if isinstance(part, UserPriorVariable | LKJVariable)}
        used |= {part.source_block.name for part in self._listed() if part not in self.fixed_variables}
        for key in self.given_priors:
            if key in used:
                continue
            if key in self.model.fixed or key in self._fixed_blocks():
                raise ValueError(f"{key!r} is fixed, so it cannot have a prior too. Keep one.")
            known = self._known_keys()
            if key in known:
                raise ValueError(f"The prior on {key!r} conflicts with another on the same quantity. Keep one.")
            raise ValueError(
                f"There is no parameter {key!r} to put a prior on. "
                f"Choose from {', '.join(known)}.{spelling_suggestion(key, known)}"
            )
        for variable in given:
            variable.check()

    def with_data(self, data: SurvivalData) -> "Priors":
        """The same priors, for the same model of other data."""
        other = copy.copy(self)
        other.model = self.model.with_data(data)
        return other

    def prior_strings(self) -> dict[str, str]:
        """Each free number's prior in words, by its label."""
        names = {known.dist: known.name for known in self.hyperparameters}
        rows = []
        for part in self._listed():
            first = self._numbers.block_slice(part.sampled_block.default_block).start
            named = (
                part.sampled_block.reported_block
                if isinstance(part, LKJVariable) and part.sampled_block.reported_block
                else part.source_block
            )
            for place, words in zip(part.indices, part.prior_strings(names)):
                rows.append((first + place, named.labels[place], words))
        table = {label: words for _, label, words in sorted(rows)}
        for known in self.hyperparameters:
            table |= zip(known.block.labels, known.prior_strings(names))
        return table

    def _fill(
        self, slot: SampledBlock, values: Mapping[str, ArrayOrTensor], leading: tuple[int, ...], xp: ModuleType
    ) -> SampledBlockValues:
        variables = [part for part in self._parts if part.sampled_block is slot]
        parts = []
        by_default = np.zeros(slot.default_block.size, bool)
        for variable in variables:
            flat = values[variable.name].reshape((*leading, len(variable.indices)))
            parts.append(variable.source_block.link.apply(flat, xp))
            by_default[variable.indices] = variable.source_block is slot.default_block
        if len(parts) == 1:
            return SampledBlockValues(parts[0], by_default)
        order = np.argsort(np.concatenate([variable.indices for variable in variables]))
        return SampledBlockValues(xp.concatenate(parts, axis=-1)[..., order], by_default)

    # Each of the likelihood's parameters, from the variables' ``values`` after some ``leading`` axes. ``xp`` is
    # pytensor.tensor for the ``pm.Model``, and numpy for draws.

    def _filled(
        self, role: Role, values: Mapping[str, ArrayOrTensor], leading: tuple[int, ...], xp: ModuleType
    ) -> dict[SampledBlock, SampledBlockValues]:
        return {slot: self._fill(slot, values, leading, xp) for slot in self._slots if slot.default_block.role is role}

    def beta(
        self, values: Mapping[str, ArrayOrTensor], leading: tuple[int, ...], origin: CentringOrigin, xp: ModuleType
    ) -> ArrayOrTensor:
        filled = self._filled(Role.COEFFICIENTS, values, leading, xp)
        return concatenate_last_axis(
            coefficients.assemble_coefficients(self.model, filled, origin.mean, xp), leading, xp
        )

    def linked_values_for_role(
        self, role: Role, values: Mapping[str, ArrayOrTensor], leading: tuple[int, ...], xp: ModuleType
    ) -> ArrayOrTensor:
        """Those of its blocks in turn. The correlations are partial ones."""
        return concatenate_last_axis(
            [own.linked_values for own in self._filled(role, values, leading, xp).values()], leading, xp
        )

    def phi(
        self,
        values: Mapping[str, ArrayOrTensor],
        beta: ArrayOrTensor,
        leading: tuple[int, ...],
        origin: CentringOrigin,
        xp: ModuleType,
    ) -> ArrayOrTensor:
        filled = {slot.name: own for slot, own in self._filled(Role.BASELINE, values, leading, xp).items()}
        return self._parametrisation.phi(
            filled, self.model.event.shift_to_zero_covariates(beta, origin, xp), origin.log_unit, xp
        )

    def theta(self, values: Mapping[str, ArrayOrTensor], leading: tuple[int, ...], xp: ModuleType) -> ArrayOrTensor:
        if self.model.groups.integrated_term is not None:
            return self.model.groups.theta_from_sd(self.linked_values_for_role(Role.GROUP_SDS, values, leading, xp))
        return values["theta"].reshape(leading) if "theta" in values else xp.zeros(leading, "float64")

    def _group_values(self, values: Mapping[str, Array], count: int) -> GroupParameters:
        groups = self.model.groups
        sd = self.linked_values_for_role(Role.GROUP_SDS, values, (count,), np)
        angle = np.arcsin(self.linked_values_for_role(Role.CORRELATIONS, values, (count,), np))
        deviates = ParameterLayout(self.layout.blocks_with_role(Role.GROUP_EFFECTS)).join(values, (count,))
        return groups.with_standardized_effects(GroupParameters(sd, angle, deviates), deviates)

    @np.errstate(all="ignore")
    def parameters_from_draws(self, draws: Array) -> Parameters:
        """From draws by the layout."""
        leading = (len(draws),)
        values = self.layout.split(draws) | {
            held.name: np.tile(held.values, (*leading, 1)) for held in self.fixed_variables
        }
        beta = self.beta(values, leading, self.model.event.origin, np)
        phi = self.phi(values, beta, leading, self.model.event.origin, np)
        groups = self._group_values(values, len(draws)) if self.model.groups.terms else None
        theta = self.theta(values, leading, np)
        loadings = np.asarray(self.linked_values_for_role(Role.LOADING, values, leading, np))
        beta, phi, theta = map(np.ascontiguousarray, (beta, phi, theta))
        return Parameters(beta, phi, theta, groups, loadings if loadings.size else None)

    def draw(self, rng: np.random.Generator) -> Parameters:
        """One value from the priors."""
        normals = rng.standard_normal(self._numbers.size)
        named: dict[str, Array] = {}
        for variable in self.free_variables:
            own = np.zeros(0) if variable in self.hyperparameters else self._own_normals(variable, normals)
            drawn = variable.draw(own, self.hyperparameter_values(named), rng)
            named[variable.name] = drawn.reshape(variable.block.shape)
        return self.parameters_from_draws(self.layout.join(named, (1,)))

    def _own_normals(self, variable: FreeVariable, normals: Array) -> Array:
        return normals[self._numbers.block_slice(variable.sampled_block.default_block)][variable.indices]
