"""A model's free variables and their priors, and how they make up the likelihood's parameters."""

import copy
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array, Operand
from bayesfrail.bayes.parametrisations import Filled, Slot, parametrise
from bayesfrail.bayes.variables import FreeVariable, GivenVariable
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import suggest
from bayesfrail.laws.effects import Shift
from bayesfrail.likelihood.layout import Block, Layout, Role
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.parameters import Parameters

GivenPriors: TypeAlias = Mapping[str, TensorVariable]


class Origin(NamedTuple):
    """The subject and the unit of time that the kernel's parameters refer to: as numbers, or as a graph's constants."""

    centre: Operand
    offset_centre: float
    log_unit: float

    @classmethod
    def of(cls, model: Model) -> "Origin":
        predictor = model.event.predictor
        return cls(predictor.centre, predictor.offset_centre, model.event.baseline.scale.log_unit)


class _Choice(NamedTuple):
    """The block that one free number belongs to, and the key of the user's prior on it, if there is one."""

    block: Block
    key: str | None


def _candidates(slot: Slot, place: int) -> list[_Choice]:
    """The keys that could give one of a slot's numbers a prior, the strongest claim first."""
    blocks = [slot.default] if slot.instead is None else [slot.instead, slot.default]
    return [_Choice(block, key) for block in blocks for key in (block.labels[place], block.name)]


class Priors:
    """The default priors of a model, with the user's in place of some.

    Attributes
    ----------
    model : Model
    given : dict
        The user's.
    variables : list of FreeVariable
    layout : Layout
        Of the variables.
    """

    def __init__(self, model: Model, given: GivenPriors | None) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise ValueError("priors must be a dict, such as {'theta': pm.Exponential.dist(1)}.")
        self.model = model
        self.given = dict(given or {})
        self._parametrisation = parametrise(model, self.given)

        coefficients = map(Slot, model.layout.blocks(Role.COEFFICIENTS))
        frailty = map(Slot, model.layout.blocks(Role.FRAILTY))
        self._slots = [slot for slot in (*coefficients, *self._parametrisation.slots(), *frailty) if slot.default.size]
        self._numbers = Layout(slot.default for slot in self._slots)

        self.variables: list[FreeVariable] = []
        for slot in self._slots:
            for choice, places in self._choices(slot).items():
                self.variables.append(self._variable(slot, choice, places))
        self._check_given()
        self.layout = Layout(variable.block for variable in self.variables)

    def _choices(self, slot: Slot) -> dict[_Choice, list[int]]:
        """A slot's places, grouped by where their priors come from."""
        places = defaultdict(list)
        for place in range(slot.default.size):
            claims = (choice for choice in _candidates(slot, place) if choice.key in self.given)
            places[next(claims, _Choice(slot.default, None))].append(place)
        return places

    def _name(self, slot: Slot, choice: _Choice, places: list[int]) -> str:
        """A whole block keeps its name. Of its parts, ``beta[age]`` is ``beta_age`` and the others ``beta_rest``."""
        block, key = choice
        if len(places) == block.size:
            return block.name
        name = f"{block.name}_rest" if key is None or key == block.name else re.sub(r"\W+", "_", key).strip("_")
        if name == block.name or any(variable.name == name for variable in self.variables):
            return f"{name}_{self._numbers.span(slot.default).start + places[0]}"
        return name

    def _variable(self, slot: Slot, choice: _Choice, places: list[int]) -> FreeVariable:
        name = self._name(slot, choice, places)
        if choice.key is None:
            return FreeVariable(name, slot, choice.block, places)
        return GivenVariable(name, slot, choice.block, places, choice.key, self.given[choice.key])

    def _known_keys(self) -> list[str]:
        keys = []
        for slot in self._slots:
            for place in range(slot.default.size):
                for block, _ in _candidates(slot, place):
                    keys += [block.name, block.labels[place]]
        return list(dict.fromkeys([*keys, *self._parametrisation.other_keys]))

    def _check_given(self) -> None:
        given = [variable for variable in self.variables if isinstance(variable, GivenVariable)]
        # A prior on a whole block may be left with no element, if each has one of its own.
        used = {variable.key for variable in given} | {variable.source.name for variable in self.variables}
        for key in self.given:
            if key in used:
                continue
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
        rows = []
        for variable in self.variables:
            first = self._numbers.span(variable.slot.default).start
            for place, words in zip(variable.places, variable.words()):
                rows.append((first + place, variable.source.labels[place], words))
        return {label: words for _, label, words in sorted(rows)}

    def _fill(self, slot: Slot, values: Mapping[str, Operand], leading: tuple[int, ...], xp: ModuleType) -> Filled:
        variables = [variable for variable in self.variables if variable.slot is slot]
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

    def shift_to_zero(self, beta: Operand, origin: Origin) -> Shift:
        """From the kernel's law to the one at covariates 0."""
        event = self.model.event
        predictor = replace(event.predictor, centre=origin.centre, offset_centre=origin.offset_centre)
        return event.effects.shift(predictor.at_zero(beta)[..., None], origin.log_unit)

    def assemble(
        self, values: Mapping[str, Operand], leading: tuple[int, ...], origin: Origin, xp: ModuleType
    ) -> Parameters:
        """The likelihood's parameters, from each variable's values after some ``leading`` axes.

        ``xp`` is pytensor.tensor for the ``pm.Model``, and numpy for draws.
        """
        filled = {slot.name: self._fill(slot, values, leading, xp) for slot in self._slots}
        name = self.model.event.predictor.name
        beta = filled[name].linked if name in filled else xp.zeros((*leading, 0), "float64")
        theta = values["theta"].reshape(leading) if "theta" in values else xp.zeros(leading, "float64")
        phi = self._parametrisation.phi(filled, self.shift_to_zero(beta, origin), origin.log_unit, xp)
        return Parameters(beta, phi, theta)

    @np.errstate(all="ignore")
    def parameters(self, draws: Array) -> Parameters:
        """From draws by the layout."""
        found = self.assemble(self.layout.split(draws), (len(draws),), Origin.of(self.model), np)
        return Parameters(*map(np.ascontiguousarray, (found.beta, found.phi, found.theta)))

    def draw(self, rng: np.random.Generator) -> Parameters:
        """One value from the priors."""
        normals = rng.standard_normal(self._numbers.size)
        named = {}
        for variable in self.variables:
            of_slot = normals[self._numbers.span(variable.slot.default)]
            named[variable.name] = variable.draw(of_slot[variable.places], rng)
        return self.parameters(self.layout.join(named, (1,)))
