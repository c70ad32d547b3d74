"""A model's free variables and their priors, and how they make up the likelihood's parameters."""

import copy
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array, Operand
from bayesfrail.bayes.model.priors import coefficients, group_variables, hyperpriors, user_priors
from bayesfrail.bayes.model.priors.group_variables import LKJVariable
from bayesfrail.bayes.model.priors.parametrizations import Filled, Slot, parametrise
from bayesfrail.bayes.model.priors.variables import FreeVariable, GivenVariable, HeldVariable, Hyperparameter, Parents
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import suggest
from bayesfrail.limits import MAX_SAMPLED_EFFECTS, check_size
from bayesfrail.model.event import Origin
from bayesfrail.model.group_effects import Groups, GroupValues
from bayesfrail.model.layout import Block, Layout, Role
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters

GivenPriors: TypeAlias = Mapping[str, TensorVariable]


class _Choice(NamedTuple):
    """The block that one free number belongs to, and the key of the user's prior on it, if there is one."""

    block: Block
    key: str | None
    is_fixed: bool = False


def _candidates(slot: Slot, place: int) -> list[_Choice]:
    """The keys that could give one of a slot's numbers a prior, the strongest claim first."""
    if slot.default.role is Role.GROUP_EFFECTS:  # every answer takes them to be normal
        return []
    blocks = list(dict.fromkeys([slot.instead or slot.default, slot.usual(place)]))
    choices = [_Choice(block, key) for block in blocks for key in (block.labels[place], block.name)]
    if slot.stands_in:  # a prior on the whole of the reported block is then for what is left
        choices.sort(key=lambda choice: choice.key == choice.block.name and choice.block is slot.instead)
    return choices


def _as_name(block: Block, key: str) -> str:
    """A variable's, from the label of one of a block's elements. An event's prefix is kept."""
    prefix, mark, _ = block.name.rpartition("::")
    return prefix + mark + re.sub(r"\W+", "_", key.removeprefix(prefix + mark)).strip("_")


def joined(parts: Sequence[Operand], leading: tuple[int, ...], xp: ModuleType) -> Operand:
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
        self.given = dict(given or {})
        self._heavy_tails = heavy_tails
        self._parametrisation = parametrise(model, [*self.given, *self._fixed_blocks()])

        frailty = map(Slot, [*model.layout.blocks(Role.FRAILTY), *model.layout.blocks(Role.LOADING)])
        slots = [*coefficients.slots(model), *self._parametrisation.slots(), *frailty, *group_variables.slots(model)]
        self._slots = [slot for slot in slots if slot.default.size]
        self._numbers = Layout(slot.default for slot in self._slots)

        self._parts: list[FreeVariable] = []
        for slot in self._slots:
            for choice, places in self._choices(slot).items():
                self._parts.append(self._variable(slot, choice, places))
        self.held = [part for part in self._parts if isinstance(part, HeldVariable)]
        self._check_given()

        self.hyperparameters: list[Hyperparameter] = []
        for part in self._parts:
            if isinstance(part, GivenVariable):
                self._add_parents(part.name, part.key, part.dist)
        self.variables = [*self.hyperparameters, *(part for part in self._parts if part not in self.held)]
        if not self.variables:
            raise ValueError("Every parameter is fixed, so there is no posterior. fitfrail gives the likelihood there.")
        self.layout = Layout(variable.block for variable in self.variables)

    def _fixed_blocks(self) -> list[str]:
        return [block.name for block in self.model.layout if not self.model.fixed.keys().isdisjoint(block.labels)]

    def _choices(self, slot: Slot) -> dict[_Choice, list[int]]:
        """A slot's places, grouped by where their priors come from."""
        reported = slot.default if slot.instead is None else slot.instead
        places = defaultdict(list)
        for place, label in enumerate(reported.labels):
            if label in self.model.fixed:
                places[_Choice(reported, f"{reported.name}_held", is_fixed=True)].append(place)
                continue
            claims = (choice for choice in _candidates(slot, place) if choice.key in self.given)
            places[next(claims, _Choice(slot.usual(place), None))].append(place)
        return places

    def _add_parents(self, name: str, key: str, dist: TensorVariable) -> None:
        """The ``sigma`` of the prior on ``beta`` is ``beta_sigma``. One that several priors share is added once."""
        for parent, parameter in hyperpriors.parents(dist).items():
            if any(known.dist is parent for known in self.hyperparameters):
                continue
            self._add_parents(f"{name}_{parameter}", key, parent)
            taken = {variable.name for variable in (*self.hyperparameters, *self._parts)}
            own = f"{name}_{parameter}"
            if own in taken:
                own = f"{own}_{len(self.hyperparameters) + 1}"
            self.hyperparameters.append(Hyperparameter.of(own, key, parent))
            self.hyperparameters[-1].check()

    def hyperparameter_values(self, values: Mapping[str, Operand]) -> Parents:
        """Of those that are among some values by name."""
        return {known.dist: values[known.name] for known in self.hyperparameters if known.name in values}

    def _name(self, slot: Slot, choice: _Choice, places: list[int]) -> str:
        """A whole block keeps its name. Of its parts, ``beta[age]`` is ``beta_age`` and the others ``beta_rest``."""
        block, key, _ = choice
        if len(places) == (sum(slot.stands_in) if slot.stands_in and block is slot.default else block.size):
            return block.name
        name = f"{block.name}_rest" if key is None or key == block.name else _as_name(block, key)
        if name == block.name or any(variable.name == name for variable in self._parts):
            return f"{name}_{self._numbers.span(slot.default).start + places[0]}"
        return name

    def groups_of(self, slot: Slot) -> Groups:
        """The group terms of the event that a slot belongs to."""
        each = zip(self.model.prefixes, self.model.events)
        return next(event.groups for prefix, event in each if slot.name.startswith(prefix))

    def _lkj_variable(self, slot: Slot, choice: _Choice, places: list[int]) -> FreeVariable | None:
        """Unless the user has given these correlations another kind of prior."""
        groups = self.groups_of(slot)
        eta = group_variables.DEFAULT_ETA if choice.key is None else user_priors.lkj_eta(self.given[choice.key])
        is_joint = eta is not None and (choice.key is None or choice.key == choice.block.name)
        if not is_joint and np.array(group_variables.term_sizes(groups))[places].max() > 2:
            raise ValueError(
                "The correlations of more than two effects need a prior on them all together: "
                "priors={'cor': pm.LKJCorr.dist(n=3, eta=2)}."
            )
        if eta is None:
            return None
        name = slot.name if len(places) == slot.default.size else f"{slot.name}_{places[0]}"
        return group_variables.lkj_variable(groups, name, slot, places, choice.key, eta)

    def _variable(self, slot: Slot, choice: _Choice, places: list[int]) -> FreeVariable:
        name = self._name(slot, choice, places)
        if choice.is_fixed:
            values = np.array([self.model.fixed[choice.block.labels[place]] for place in places])
            return HeldVariable(name, slot, choice.block, places, values)
        if slot.default.role is Role.CORRELATIONS and (lkj := self._lkj_variable(slot, choice, places)):
            return lkj
        if choice.key is None and choice.block.prior is None:
            raise ValueError(
                f"With part of {slot.name} fixed, the rest cannot be smoothed. Give a prior on {slot.name!r}."
            )
        if choice.key is None:
            return FreeVariable(name, slot, choice.block, places, heavy_tails=self._heavy_tails)
        return GivenVariable(name, slot, choice.block, places, choice.key, self.given[choice.key])

    def _known_keys(self) -> list[str]:
        keys = []
        for slot in self._slots:
            for place in range(slot.default.size):
                for block, *_ in _candidates(slot, place):
                    keys += [block.name, block.labels[place]]
        return list(dict.fromkeys([*keys, *self._parametrisation.other_keys]))

    def _listed(self) -> list[FreeVariable]:
        """The parts whose priors are the user's to choose."""
        return [part for part in self._parts if part.source.role is not Role.GROUP_EFFECTS]

    def _check_given(self) -> None:
        given = [part for part in self._parts if isinstance(part, GivenVariable)]
        # A prior on a whole block may be left with no element, if each has one of its own.
        used = {part.key for part in self._parts if isinstance(part, GivenVariable | LKJVariable)}
        used |= {part.source.name for part in self._listed() if part not in self.held}
        for key in self.given:
            if key in used:
                continue
            if key in self.model.fixed or key in self._fixed_blocks():
                raise ValueError(f"{key!r} is fixed, so it cannot have a prior too. Keep one.")
            known = self._known_keys()
            if key in known:
                raise ValueError(f"The prior on {key!r} conflicts with another on the same quantity. Keep one.")
            raise ValueError(
                f"There is no parameter {key!r} to put a prior on. Choose from {', '.join(known)}.{suggest(key, known)}"
            )
        for variable in given:
            variable.check()

    def with_data(self, data: SurvivalData) -> "Priors":
        """The same priors, for the same model of other data."""
        other = copy.copy(self)
        other.model = self.model.with_data(data)
        return other

    def table(self) -> dict[str, str]:
        """Each free number's prior in words, by its label."""
        names = {known.dist: known.name for known in self.hyperparameters}
        rows = []
        for part in self._listed():
            first = self._numbers.span(part.slot.default).start
            named = part.slot.instead if isinstance(part, LKJVariable) and part.slot.instead else part.source
            for place, words in zip(part.places, part.words(names)):
                rows.append((first + place, named.labels[place], words))
        table = {label: words for _, label, words in sorted(rows)}
        for known in self.hyperparameters:
            table |= zip(known.block.labels, known.words(names))
        return table

    def _fill(self, slot: Slot, values: Mapping[str, Operand], leading: tuple[int, ...], xp: ModuleType) -> Filled:
        variables = [part for part in self._parts if part.slot is slot]
        parts = []
        by_default = np.zeros(slot.default.size, bool)
        for variable in variables:
            flat = values[variable.name].reshape((*leading, len(variable.places)))
            parts.append(variable.source.link.apply(flat, xp))
            by_default[variable.places] = variable.source is slot.default
        if len(parts) == 1:
            return Filled(parts[0], by_default)
        order = np.argsort(np.concatenate([variable.places for variable in variables]))
        return Filled(xp.concatenate(parts, axis=-1)[..., order], by_default)

    # Each of the likelihood's parameters, from the variables' ``values`` after some ``leading`` axes. ``xp`` is
    # pytensor.tensor for the ``pm.Model``, and numpy for draws.

    def _filled(
        self, role: Role, values: Mapping[str, Operand], leading: tuple[int, ...], xp: ModuleType
    ) -> dict[Slot, Filled]:
        return {slot: self._fill(slot, values, leading, xp) for slot in self._slots if slot.default.role is role}

    def beta(self, values: Mapping[str, Operand], leading: tuple[int, ...], origin: Origin, xp: ModuleType) -> Operand:
        filled = self._filled(Role.COEFFICIENTS, values, leading, xp)
        return joined(coefficients.join(self.model, filled, origin.mean, xp), leading, xp)

    def of_role(self, role: Role, values: Mapping[str, Operand], leading: tuple[int, ...], xp: ModuleType) -> Operand:
        """Those of its blocks in turn. The correlations are partial ones."""
        return joined([own.linked for own in self._filled(role, values, leading, xp).values()], leading, xp)

    def phi(
        self, values: Mapping[str, Operand], beta: Operand, leading: tuple[int, ...], origin: Origin, xp: ModuleType
    ) -> Operand:
        filled = {slot.name: own for slot, own in self._filled(Role.BASELINE, values, leading, xp).items()}
        return self._parametrisation.phi(filled, self.model.event.shift_to_zero(beta, origin, xp), origin.log_unit, xp)

    def theta(self, values: Mapping[str, Operand], leading: tuple[int, ...], xp: ModuleType) -> Operand:
        if self.model.groups.integrated is not None:
            return self.model.groups.theta(self.of_role(Role.SPREADS, values, leading, xp))
        return values["theta"].reshape(leading) if "theta" in values else xp.zeros(leading, "float64")

    def _group_values(self, values: Mapping[str, Array], count: int) -> GroupValues:
        groups = self.model.groups
        sd = self.of_role(Role.SPREADS, values, (count,), np)
        angle = np.arcsin(self.of_role(Role.CORRELATIONS, values, (count,), np))
        deviates = Layout(self.layout.blocks(Role.GROUP_EFFECTS)).join(values, (count,))
        return groups.with_deviates(GroupValues(sd, angle, deviates), deviates)

    @np.errstate(all="ignore")
    def parameters(self, draws: Array) -> Parameters:
        """From draws by the layout."""
        leading = (len(draws),)
        values = self.layout.split(draws) | {held.name: np.tile(held.values, (*leading, 1)) for held in self.held}
        beta = self.beta(values, leading, self.model.event.origin, np)
        phi = self.phi(values, beta, leading, self.model.event.origin, np)
        groups = self._group_values(values, len(draws)) if self.model.groups.terms else None
        theta = self.theta(values, leading, np)
        loadings = np.asarray(self.of_role(Role.LOADING, values, leading, np))
        beta, phi, theta = map(np.ascontiguousarray, (beta, phi, theta))
        return Parameters(beta, phi, theta, groups, loadings if loadings.size else None)

    def draw(self, rng: np.random.Generator) -> Parameters:
        """One value from the priors."""
        normals = rng.standard_normal(self._numbers.size)
        named: dict[str, Array] = {}
        for variable in self.variables:
            own = np.zeros(0) if variable in self.hyperparameters else self._own_normals(variable, normals)
            drawn = variable.draw(own, self.hyperparameter_values(named), rng)
            named[variable.name] = drawn.reshape(variable.block.shape)
        return self.parameters(self.layout.join(named, (1,)))

    def _own_normals(self, variable: FreeVariable, normals: Array) -> Array:
        return normals[self._numbers.span(variable.slot.default)][variable.places]
