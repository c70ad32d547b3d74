"""What is sampled in place of a baseline's own parameters, and how the kernel's ``phi`` follows from it.

By default the baseline's level is set by ``location``, a log time for a subject with average covariates, since its
value at covariates 0 may be far from anything in the data.

The arithmetic here works on NumPy's arrays and on PyTensor's tensors, whichever ``xp`` is, after any leading axes.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from types import ModuleType

from bayesfrail._types import Array, Numeric, Operand
from bayesfrail.distributions.effects import Shift
from bayesfrail.distributions.links import IDENTITY
from bayesfrail.model.baselines import FlexibleBaseline
from bayesfrail.model.layout import Block, DefaultPrior, Role, within
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import JointModel
from bayesfrail.model.stacking import shift_of, side_by_side

_LOCATION_REACH = 3  # the sd of its prior, in spreads of the log event times
_WALK_REACH = 2  # the scale of the change in the log hazard over all the steps
WALK_NU = 5.0  # the degrees of freedom of a step; with fewer, chains mix slowly in rates that have no events
_NARROW = 0.5  # log event times with less spread than this need a steeper hazard


@dataclass(frozen=True)
class Slot:
    """Numbers to be sampled. Each is an element of ``default``, unless it is given a prior as one of ``instead``.

    If only some are, ``stands_in`` says which. The others are then always elements of ``instead``.
    """

    default: Block
    instead: Block | None = None
    stands_in: tuple[bool, ...] = ()

    @property
    def name(self) -> str:
        return self.default.name

    def under(self, prefix: str) -> "Slot":
        """As one event's among several."""
        return Slot(self.default.under(prefix), self.instead and self.instead.under(prefix), self.stands_in)

    def usual(self, place: int) -> Block:
        """The block that a number belongs to, unless it is given a prior."""
        return self.instead if self.instead and self.stands_in and not self.stands_in[place] else self.default


@dataclass(frozen=True)
class Filled:
    """A slot's values on their link scales, along the last axis; and which of them are its default's."""

    linked: Operand
    by_default: Array

    def pick(self, if_default: Operand, otherwise: Operand, xp: ModuleType) -> Operand:
        """Element by element. A branch that no element takes stays out of the graph."""
        if self.by_default.all():
            return if_default
        if not self.by_default.any():
            return otherwise
        return xp.where(self.by_default, if_default, otherwise)


class Parametrisation(ABC):
    """One way to sample the baseline of a model.

    Attributes
    ----------
    other_keys : tuple of str
        Priors that would choose another way.
    """

    other_keys: tuple[str, ...] = ()

    @abstractmethod
    def slots(self) -> list[Slot]:
        """What is sampled."""

    @abstractmethod
    def phi(self, filled: Mapping[str, Filled], shift: Shift, log_unit: Numeric, xp: ModuleType) -> Operand:
        """Strata by the kernel's parameters. ``shift`` leads from the kernel's law to the one at covariates 0."""


class _OfOneEvent(Parametrisation):
    def __init__(self, model: Model) -> None:
        self._baseline = model.event.parametric_baseline
        self._effects = model.event.effects
        self._moved = model.event.routes.moved
        self._blocks = {block.name: block for block in model.layout.blocks(Role.BASELINE)}

    def _location(self) -> Block:
        log_unit, spread = self._baseline.scale
        prior = DefaultPrior.normal_on(IDENTITY, log_unit, _LOCATION_REACH * max(spread, 1.0))
        return Block("location", Role.BASELINE, self._baseline.strata, prior=prior, start=log_unit)

    def _by_stratum(self, values: Operand) -> Operand:
        """Strata by basis functions, from a block whose last dimension is the stratum."""
        *leading, _ = values.shape
        return values.reshape((*leading, -1, self._baseline.n_strata)).swapaxes(-1, -2)


class NamedLaw(_OfOneEvent):
    """The law's own parameters, but for its level.

    One that has covariates is the average subject's, and so is a rate where covariates move the clock that it runs on.
    """

    def slots(self) -> list[Slot]:
        law = self._baseline.law
        slots = []
        for parameter in law.parameters:
            own = self._blocks[parameter.name]
            if parameter.name == law.level:
                slots.append(Slot(self._location(), instead=own))
            elif parameter.name in self._moved:
                slots.append(Slot(replace(own, name=f"{own.name}_centred"), instead=own))
            elif parameter.per_time and self._effects.moves_clock:
                slots.append(Slot(replace(own, name=f"{own.name}_centred", start=0.0), instead=own))
            else:
                slots.append(Slot(own))
        return slots

    def phi(self, filled: Mapping[str, Filled], shift: Shift, log_unit: Numeric, xp: ModuleType) -> Operand:
        law = self._baseline.law
        at_zero = []
        for parameter, slot in zip(law.parameters, self.slots()):
            own = filled[slot.name]
            if parameter.name in shift.moves:  # the law takes the average subject's
                at_zero.append(own.pick(own.linked, own.linked - shift.moves[parameter.name], xp))
            elif parameter.per_time and slot.instead is not None:
                at_zero.append(own.pick(own.linked * xp.exp(log_unit - shift.time), own.linked, xp))
            else:
                at_zero.append(own.linked)

        # Only the first column depends on the level, so a location may stand in the level's place until here.
        from_level, *others = law.from_user(at_zero, shift, xp)
        location = filled["location"]
        first = location.pick(location.linked - log_unit, from_level, xp)
        return xp.stack([first, *others], axis=-1)


class SmoothedRates(_OfOneEvent):
    """A flexible baseline's log rates are a random walk, about a mean that the location sets."""

    other_keys = ("rate",)

    def slots(self) -> list[Slot]:
        count = self._baseline.law.size - 1
        steepness = math.sqrt(max(1.0, _NARROW / self._baseline.scale.spread))
        prior = DefaultPrior.student_t(WALK_NU, _WALK_REACH * steepness / math.sqrt(max(count, 1)))
        coords = {"knot": range(1, count + 1), **self._baseline.strata}
        return [Slot(self._location()), Slot(Block("step", Role.BASELINE, coords, prior=prior))]

    def phi(self, filled: Mapping[str, Filled], shift: Shift, log_unit: Numeric, xp: ModuleType) -> Operand:
        log_rates = (log_unit - filled["location"].linked)[..., None]
        if "step" in filled:  # without knots there are none
            steps = self._by_stratum(filled["step"].linked)
            walk = xp.cumsum(xp.concatenate([xp.zeros_like(log_rates), steps], axis=-1), axis=-1)
            log_rates = walk - walk.mean(axis=-1, keepdims=True) + log_rates
        return xp.exp(log_rates / 2)


class IndependentRates(_OfOneEvent):
    """A flexible baseline's rates each have the user's prior."""

    def slots(self) -> list[Slot]:
        return [Slot(self._blocks["rate"])]

    def phi(self, filled: Mapping[str, Filled], shift: Shift, log_unit: Numeric, xp: ModuleType) -> Operand:
        (roots,) = self._baseline.law.from_user([filled["rate"].linked], shift, xp)  # it treats every rate alike
        return self._by_stratum(roots)


class EachEvent(Parametrisation):
    """Each of several events has its own, under its prefix."""

    def __init__(self, model: JointModel, keys: Collection[str]) -> None:
        self._parts = {
            prefix: parametrise(alone, within(prefix, dict.fromkeys(keys)))
            for prefix, alone in zip(model.prefixes, model.alone)
        }
        self.other_keys = tuple(prefix + key for prefix, part in self._parts.items() for key in part.other_keys)

    def slots(self) -> list[Slot]:
        return [slot.under(prefix) for prefix, part in self._parts.items() for slot in part.slots()]

    def phi(self, filled: Mapping[str, Filled], shift: Shift, log_unit: Numeric, xp: ModuleType) -> Operand:
        units = xp.atleast_1d(log_unit)
        each = enumerate(self._parts.items())
        phis = [
            part.phi(within(prefix, filled), shift_of(shift, k, prefix), units[k], xp) for k, (prefix, part) in each
        ]
        return side_by_side(phis, xp)


def parametrise(model: Model, keys: Collection[str]) -> Parametrisation:
    """The one for a model whose user has put priors on ``keys``."""
    if isinstance(model, JointModel):
        return EachEvent(model, keys)
    if not isinstance(model.event.baseline, FlexibleBaseline):
        return NamedLaw(model)
    return IndependentRates(model) if "rate" in keys else SmoothedRates(model)
