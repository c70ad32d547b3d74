"""What is sampled in place of a baseline's reported parameters, and how the kernel's ``phi`` follows from it.

The *reported* parameters are those of a summary, at covariates 0. ``phi`` is the baseline's parameters as the
likelihood's kernel takes them: unconstrained, for an average subject, and in a time unit of ``exp(log_unit)``. A
*block* is an array of parameters under one name.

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
from bayesfrail.model.stacking import select_event_shift, stack_phi

_LOCATION_PRIOR_SD = 3  # in units of the spread (sd) of the log event times, if that is above 1
_WALK_SCALE = 2  # the scale of the change in the log hazard over all the steps
RANDOM_WALK_NU = 5.0  # the degrees of freedom of a step; with fewer, chains mix slowly in rates that have no events
_NARROW_SPREAD = 0.5  # log event times with less spread than this need a steeper hazard


@dataclass(frozen=True)
class SampledBlock:
    """A block to be sampled, perhaps as a reparametrisation of a reported block, as ``location`` is of ``scale``.

    Each element is sampled as in ``default_block``, unless the user puts a prior on it in ``reported_block``. If only
    some elements are reparametrised, ``is_reparametrized`` marks them, and the others are always sampled as reported.
    """

    default_block: ParameterBlock
    reported_block: ParameterBlock | None = None
    is_reparametrized: tuple[bool, ...] = ()

    @property
    def name(self) -> str:
        return self.default_block.name

    def with_prefix(self, prefix: str) -> "SampledBlock":
        """Return a copy whose names have an event's prefix, for a model of several events."""
        return SampledBlock(
            self.default_block.with_prefix(prefix),
            self.reported_block and self.reported_block.with_prefix(prefix),
            self.is_reparametrized,
        )

    def block_for_element(self, index: int) -> ParameterBlock:
        """Return the block that an element is sampled in if the user gives it no prior."""
        return (
            self.reported_block
            if self.reported_block and self.is_reparametrized and not self.is_reparametrized[index]
            else self.default_block
        )


@dataclass(frozen=True)
class SampledBlockValues:
    """A sampled block's values on their link scales, ``(..., block_size)``.

    ``is_default``, ``(block_size,)``, marks the elements that were sampled as in its ``default_block``.
    """

    linked_values: ArrayOrTensor
    is_default: Array

    def where_default(self, if_default: ArrayOrTensor, otherwise: ArrayOrTensor, xp: ModuleType) -> ArrayOrTensor:
        """Select between two arrays by ``is_default``. A branch that no element takes stays out of the graph."""
        if self.is_default.all():
            return if_default
        if not self.is_default.any():
            return otherwise
        return xp.where(self.is_default, if_default, otherwise)


class BaselineParametrization(ABC):
    """One way to sample the baseline of a model.

    Attributes
    ----------
    alternative_prior_keys : tuple of str
        The names of parameters on which a prior would select another parametrisation.
    """

    alternative_prior_keys: tuple[str, ...] = ()

    @abstractmethod
    def sampled_blocks(self) -> list[SampledBlock]:
        """Return the blocks to sample."""

    @abstractmethod
    def phi(
        self, values: Mapping[str, SampledBlockValues], shift: BaselineShift, log_unit: Numeric, xp: ModuleType
    ) -> ArrayOrTensor:
        """Return ``phi``, ``(..., n_strata, n_phi)``, from the ``values`` of the sampled blocks by name.

        ``shift`` leads from the kernel's distribution to the one at covariates 0.
        """


class _SingleEventParametrization(BaselineParametrization):
    def __init__(self, model: Model) -> None:
        self._baseline = model.event.parametric_baseline
        self._effects = model.event.effects
        self._names_with_covariates = model.event.predictor_map.baseline_parameters
        self._blocks = {block.name: block for block in model.layout.blocks_with_role(Role.BASELINE)}

    def _location_block(self) -> ParameterBlock:
        log_unit, spread = self._baseline.time_scale
        prior = DefaultPrior.normal_on_link_scale(IDENTITY_LINK, log_unit, _LOCATION_PRIOR_SD * max(spread, 1.0))
        return ParameterBlock("location", Role.BASELINE, self._baseline.strata, prior=prior, start=log_unit)

    def _by_stratum(self, values: ArrayOrTensor) -> ArrayOrTensor:
        """Reshape a flattened block whose last dimension is the stratum to ``(..., n_strata, n)``."""
        *leading, _ = values.shape
        return values.reshape((*leading, -1, self._baseline.n_strata)).swapaxes(-1, -2)


class LocationParametrization(_SingleEventParametrization):
    """A named distribution's parameters, with ``location`` in place of the one that sets its level.

    A parameter that has covariates is sampled at the average subject, as ``<name>_centred``. So is a parameter per unit
    of time under accelerated failure time, where covariates rescale that time.
    """

    def sampled_blocks(self) -> list[SampledBlock]:
        distribution = self._baseline.distribution
        blocks = []
        for parameter in distribution.parameters:
            block = self._blocks[parameter.name]
            if parameter.name == distribution.location_parameter:
                blocks.append(SampledBlock(self._location_block(), reported_block=block))
            elif parameter.name in self._names_with_covariates:
                blocks.append(SampledBlock(replace(block, name=f"{block.name}_centred"), reported_block=block))
            elif parameter.is_per_unit_time and self._effects.is_aft:
                blocks.append(
                    SampledBlock(replace(block, name=f"{block.name}_centred", start=0.0), reported_block=block)
                )
            else:
                blocks.append(SampledBlock(block))
        return blocks

    def phi(
        self, values: Mapping[str, SampledBlockValues], shift: BaselineShift, log_unit: Numeric, xp: ModuleType
    ) -> ArrayOrTensor:
        distribution = self._baseline.distribution
        at_zero = []
        for parameter, sampled in zip(distribution.parameters, self.sampled_blocks()):
            value = values[sampled.name]
            linked = value.linked_values
            if parameter.name in shift.offsets:  # the distribution takes the average subject's value
                at_zero.append(value.where_default(linked, linked - shift.offsets[parameter.name], xp))
            elif parameter.is_per_unit_time and sampled.reported_block is not None:
                at_zero.append(value.where_default(linked * xp.exp(log_unit - shift.log_time_factor), linked, xp))
            else:
                at_zero.append(linked)

        # Only the first column depends on the level, so a location may stand in the level's place until here.
        from_level, *others = distribution.user_to_phi(at_zero, shift, xp)
        location = values["location"]
        first = location.where_default(location.linked_values - log_unit, from_level, xp)
        return xp.stack([first, *others], axis=-1)


class RandomWalkRates(_SingleEventParametrization):
    """A flexible baseline whose log rates are a random walk, about a mean that ``location`` sets."""

    alternative_prior_keys = ("rate",)

    def sampled_blocks(self) -> list[SampledBlock]:
        n_steps = self._baseline.distribution.n_parameters - 1
        steepness = math.sqrt(max(1.0, _NARROW_SPREAD / self._baseline.time_scale.spread))
        prior = DefaultPrior.student_t(RANDOM_WALK_NU, _WALK_SCALE * steepness / math.sqrt(max(n_steps, 1)))
        coords = {"knot": range(1, n_steps + 1), **self._baseline.strata}
        return [
            SampledBlock(self._location_block()),
            SampledBlock(ParameterBlock("step", Role.BASELINE, coords, prior=prior)),
        ]

    def phi(
        self, values: Mapping[str, SampledBlockValues], shift: BaselineShift, log_unit: Numeric, xp: ModuleType
    ) -> ArrayOrTensor:
        log_rates = (log_unit - values["location"].linked_values)[..., None]
        if "step" in values:  # without knots there are none
            steps = self._by_stratum(values["step"].linked_values)
            walk = xp.cumsum(xp.concatenate([xp.zeros_like(log_rates), steps], axis=-1), axis=-1)
            log_rates = walk - walk.mean(axis=-1, keepdims=True) + log_rates
        return xp.exp(log_rates / 2)


class IndependentRates(_SingleEventParametrization):
    """A flexible baseline whose rates each have the user's prior."""

    def sampled_blocks(self) -> list[SampledBlock]:
        return [SampledBlock(self._blocks["rate"])]

    def phi(
        self, values: Mapping[str, SampledBlockValues], shift: BaselineShift, log_unit: Numeric, xp: ModuleType
    ) -> ArrayOrTensor:
        # user_to_phi treats every rate alike, so they can all pass as one parameter.
        (sqrt_rates,) = self._baseline.distribution.user_to_phi([values["rate"].linked_values], shift, xp)
        return self._by_stratum(sqrt_rates)


class MultiEventParametrization(BaselineParametrization):
    """One parametrisation for each of several events, whose blocks are named with that event's prefix."""

    def __init__(self, model: Model, keys: Collection[str]) -> None:
        self._parts = {
            prefix: choose_parametrization(single, select_by_prefix(prefix, dict.fromkeys(keys)))
            for prefix, single in zip(model.event_prefixes, model.single_event_models)
        }
        self.alternative_prior_keys = tuple(
            prefix + key for prefix, part in self._parts.items() for key in part.alternative_prior_keys
        )

    def sampled_blocks(self) -> list[SampledBlock]:
        return [
            sampled.with_prefix(prefix) for prefix, part in self._parts.items() for sampled in part.sampled_blocks()
        ]

    def phi(
        self, values: Mapping[str, SampledBlockValues], shift: BaselineShift, log_unit: Numeric, xp: ModuleType
    ) -> ArrayOrTensor:
        log_units = xp.atleast_1d(log_unit)
        numbered_parts = enumerate(self._parts.items())
        phis = [
            part.phi(select_by_prefix(prefix, values), select_event_shift(shift, k, prefix), log_units[k], xp)
            for k, (prefix, part) in numbered_parts
        ]
        return stack_phi(phis, xp)


def choose_parametrization(model: Model, keys: Collection[str]) -> BaselineParametrization:
    """Return the parametrisation for a model, given the names of the parameters that have a prior or are fixed."""
    if model.data.has_named_events:
        return MultiEventParametrization(model, keys)
    if not isinstance(model.event.baseline, FlexibleBaseline):
        return LocationParametrization(model)
    return IndependentRates(model) if "rate" in keys else RandomWalkRates(model)
