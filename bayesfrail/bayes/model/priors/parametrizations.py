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

from bayesfrail._types import Array, ArrayOrTensor, Numeric
from bayesfrail.distributions.effects import BaselineShift
from bayesfrail.distributions.links import IDENTITY_LINK
from bayesfrail.model.baselines import FlexibleBaseline
from bayesfrail.model.layout import DefaultPrior, ParameterBlock, Role, select_by_prefix
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import MultiEventModel
from bayesfrail.model.stacking import select_event_shift, stack_phi

_LOCATION_REACH = 3  # the sd of its prior, in spreads of the log event times
_WALK_REACH = 2  # the scale of the change in the log hazard over all the steps
RANDOM_WALK_NU = 5.0  # the degrees of freedom of a step; with fewer, chains mix slowly in rates that have no events
_NARROW = 0.5  # log event times with less spread than this need a steeper hazard


@dataclass(frozen=True)
class SampledBlock:
    """Numbers to be sampled. Each is an element of ``default``, unless it is given a prior as one of ``instead``.

    If only some are, ``stands_in`` says which. The others are then always elements of ``instead``.
    """

    default_block: ParameterBlock
    reported_block: ParameterBlock | None = None
    is_reparametrized: tuple[bool, ...] = ()

    @property
    def name(self) -> str:
        return self.default_block.name

    def with_prefix(self, prefix: str) -> "SampledBlock":
        """As one event's among several."""
        return SampledBlock(
            self.default_block.with_prefix(prefix),
            self.reported_block and self.reported_block.with_prefix(prefix),
            self.is_reparametrized,
        )

    def block_for_element(self, place: int) -> ParameterBlock:
        """The block that a number belongs to, unless it is given a prior."""
        return (
            self.reported_block
            if self.reported_block and self.is_reparametrized and not self.is_reparametrized[place]
            else self.default_block
        )


@dataclass(frozen=True)
class SampledBlockValues:
    """A slot's values on their link scales, along the last axis; and which of them are its default's."""

    linked_values: ArrayOrTensor
    is_default: Array

    def where_default(self, if_default: ArrayOrTensor, otherwise: ArrayOrTensor, xp: ModuleType) -> ArrayOrTensor:
        """Element by element. A branch that no element takes stays out of the graph."""
        if self.is_default.all():
            return if_default
        if not self.is_default.any():
            return otherwise
        return xp.where(self.is_default, if_default, otherwise)


class BaselineParametrization(ABC):
    """One way to sample the baseline of a model.

    Attributes
    ----------
    other_keys : tuple of str
        Priors that would choose another way.
    """

    alternative_prior_keys: tuple[str, ...] = ()

    @abstractmethod
    def sampled_blocks(self) -> list[SampledBlock]:
        """What is sampled."""

    @abstractmethod
    def phi(
        self, filled: Mapping[str, SampledBlockValues], shift: BaselineShift, log_unit: Numeric, xp: ModuleType
    ) -> ArrayOrTensor:
        """Strata by the kernel's parameters. ``shift`` leads from the kernel's law to the one at covariates 0."""


class _OfOneEvent(BaselineParametrization):
    def __init__(self, model: Model) -> None:
        self._baseline = model.event.parametric_baseline
        self._effects = model.event.effects
        self._moved = model.event.predictor_map.baseline_parameters
        self._blocks = {block.name: block for block in model.layout.blocks_with_role(Role.BASELINE)}

    def _location(self) -> ParameterBlock:
        log_unit, spread = self._baseline.time_scale
        prior = DefaultPrior.normal_on_link_scale(IDENTITY_LINK, log_unit, _LOCATION_REACH * max(spread, 1.0))
        return ParameterBlock("location", Role.BASELINE, self._baseline.strata, prior=prior, start=log_unit)

    def _by_stratum(self, values: ArrayOrTensor) -> ArrayOrTensor:
        """Strata by basis functions, from a block whose last dimension is the stratum."""
        *leading, _ = values.shape
        return values.reshape((*leading, -1, self._baseline.n_strata)).swapaxes(-1, -2)


class LocationParametrization(_OfOneEvent):
    """The law's own parameters, but for its level.

    One that has covariates is the average subject's, and so is a rate where covariates move the clock that it runs on.
    """

    def sampled_blocks(self) -> list[SampledBlock]:
        law = self._baseline.distribution
        slots = []
        for parameter in law.parameters:
            own = self._blocks[parameter.name]
            if parameter.name == law.location_parameter:
                slots.append(SampledBlock(self._location(), reported_block=own))
            elif parameter.name in self._moved:
                slots.append(SampledBlock(replace(own, name=f"{own.name}_centred"), reported_block=own))
            elif parameter.is_per_unit_time and self._effects.is_aft:
                slots.append(SampledBlock(replace(own, name=f"{own.name}_centred", start=0.0), reported_block=own))
            else:
                slots.append(SampledBlock(own))
        return slots

    def phi(
        self, filled: Mapping[str, SampledBlockValues], shift: BaselineShift, log_unit: Numeric, xp: ModuleType
    ) -> ArrayOrTensor:
        law = self._baseline.distribution
        at_zero = []
        for parameter, slot in zip(law.parameters, self.sampled_blocks()):
            own = filled[slot.name]
            if parameter.name in shift.offsets:  # the law takes the average subject's
                at_zero.append(
                    own.where_default(own.linked_values, own.linked_values - shift.offsets[parameter.name], xp)
                )
            elif parameter.is_per_unit_time and slot.reported_block is not None:
                at_zero.append(
                    own.where_default(
                        own.linked_values * xp.exp(log_unit - shift.log_time_factor), own.linked_values, xp
                    )
                )
            else:
                at_zero.append(own.linked_values)

        # Only the first column depends on the level, so a location may stand in the level's place until here.
        from_level, *others = law.user_to_phi(at_zero, shift, xp)
        location = filled["location"]
        first = location.where_default(location.linked_values - log_unit, from_level, xp)
        return xp.stack([first, *others], axis=-1)


class RandomWalkRates(_OfOneEvent):
    """A flexible baseline's log rates are a random walk, about a mean that the location sets."""

    alternative_prior_keys = ("rate",)

    def sampled_blocks(self) -> list[SampledBlock]:
        count = self._baseline.distribution.n_parameters - 1
        steepness = math.sqrt(max(1.0, _NARROW / self._baseline.time_scale.spread))
        prior = DefaultPrior.student_t(RANDOM_WALK_NU, _WALK_REACH * steepness / math.sqrt(max(count, 1)))
        coords = {"knot": range(1, count + 1), **self._baseline.strata}
        return [
            SampledBlock(self._location()),
            SampledBlock(ParameterBlock("step", Role.BASELINE, coords, prior=prior)),
        ]

    def phi(
        self, filled: Mapping[str, SampledBlockValues], shift: BaselineShift, log_unit: Numeric, xp: ModuleType
    ) -> ArrayOrTensor:
        log_rates = (log_unit - filled["location"].linked_values)[..., None]
        if "step" in filled:  # without knots there are none
            steps = self._by_stratum(filled["step"].linked_values)
            walk = xp.cumsum(xp.concatenate([xp.zeros_like(log_rates), steps], axis=-1), axis=-1)
            log_rates = walk - walk.mean(axis=-1, keepdims=True) + log_rates
        return xp.exp(log_rates / 2)


class IndependentRates(_OfOneEvent):
    """A flexible baseline's rates each have the user's prior."""

    def sampled_blocks(self) -> list[SampledBlock]:
        return [SampledBlock(self._blocks["rate"])]

    def phi(
        self, filled: Mapping[str, SampledBlockValues], shift: BaselineShift, log_unit: Numeric, xp: ModuleType
    ) -> ArrayOrTensor:
        (roots,) = self._baseline.distribution.user_to_phi(
            [filled["rate"].linked_values], shift, xp
        )  # it treats every rate alike
        return self._by_stratum(roots)


class MultiEventParametrization(BaselineParametrization):
    """Each of several events has its own, under its prefix."""

    def __init__(self, model: MultiEventModel, keys: Collection[str]) -> None:
        self._parts = {
            prefix: choose_parametrization(alone, select_by_prefix(prefix, dict.fromkeys(keys)))
            for prefix, alone in zip(model.event_prefixes, model.single_event_models)
        }
        self.alternative_prior_keys = tuple(
            prefix + key for prefix, part in self._parts.items() for key in part.alternative_prior_keys
        )

    def sampled_blocks(self) -> list[SampledBlock]:
        return [slot.with_prefix(prefix) for prefix, part in self._parts.items() for slot in part.sampled_blocks()]

    def phi(
        self, filled: Mapping[str, SampledBlockValues], shift: BaselineShift, log_unit: Numeric, xp: ModuleType
    ) -> ArrayOrTensor:
        units = xp.atleast_1d(log_unit)
        each = enumerate(self._parts.items())
        phis = [
            part.phi(select_by_prefix(prefix, filled), select_event_shift(shift, k, prefix), units[k], xp)
            for k, (prefix, part) in each
        ]
        return stack_phi(phis, xp)


def choose_parametrization(model: Model, keys: Collection[str]) -> BaselineParametrization:
    """The one for a model whose user has put priors on ``keys``."""
    if isinstance(model, MultiEventModel):
        return MultiEventParametrization(model, keys)
    if not isinstance(model.event.baseline, FlexibleBaseline):
        return LocationParametrization(model)
    return IndependentRates(model) if "rate" in keys else RandomWalkRates(model)
