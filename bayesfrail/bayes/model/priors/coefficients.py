"""What is sampled in place of some coefficients, and how they all follow from it.

A changing effect is a random walk from its first period, which smooths it. The cure's constant is set by the logit of
a subject with average covariates, since its value at covariates 0 may be far from anything in the data.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from types import ModuleType

import numpy as np

from bayesfrail._types import Array, ArrayOrTensor
from bayesfrail.bayes.model.priors.parametrizations import RANDOM_WALK_NU, SampledBlock, SampledBlockValues
from bayesfrail.formula.extensions import CURE
from bayesfrail.model.event import EventModel
from bayesfrail.model.layout import DefaultPrior, ParameterBlock, ParameterLayout, Role
from bayesfrail.model.model import Model
from bayesfrail.terms.predictor_targets import CURE_INTERCEPT

_WALK_REACH = 1.0  # the scale of a changing effect's whole change, in log hazard ratio for each sd of its covariate
_CURE_PRIOR = DefaultPrior("Normal", {"mu": 0.0, "sigma": 1.5})  # of a logit, under which the share is nearly uniform


def _first_of_walk(is_step: Array) -> Array:
    """For each element, the place of the last one up to it that is no step."""
    return np.maximum.accumulate(np.where(is_step, 0, np.arange(len(is_step))))


def _walk(block: ParameterBlock, event: EventModel) -> SampledBlock:
    predictor = event.predictor
    is_step = np.array([column.target.start > 0 for column in predictor.columns[: block.size]])
    first = _first_of_walk(is_step)
    steps = np.maximum(np.bincount(first, is_step)[first], 1)
    sd = _WALK_REACH / predictor.sd[: block.size] / np.sqrt(steps)
    prior = DefaultPrior.student_t(RANDOM_WALK_NU, sd)
    return SampledBlock(
        replace(block, name=f"{block.name}_step", prior=prior, typical_scale=sd), block, tuple(is_step.tolist())
    )


def _slot(block: ParameterBlock, event: EventModel) -> SampledBlock:
    if block.name == CURE:
        return SampledBlock(ParameterBlock("cure_logit", Role.COEFFICIENTS, prior=_CURE_PRIOR), reported_block=block)
    if block.name == event.predictor.name and event.predictor_map.knots:
        return _walk(block, event)
    return SampledBlock(block)


def sampled_blocks(model: Model) -> Iterator[SampledBlock]:
    """One for each block of coefficients, in their order."""
    for prefix, event in zip(model.event_prefixes, model.events):
        for block in ParameterLayout(event.parameter_blocks()).blocks_with_role(Role.COEFFICIENTS):
            yield _slot(block, event).with_prefix(prefix)


def _walked(filled: SampledBlockValues) -> ArrayOrTensor:
    """Each step is added to the element before it."""
    places = np.arange(len(filled.is_default))
    is_summed = (_first_of_walk(filled.is_default)[:, None] <= places) & (places <= places[:, None])
    return (filled.linked_values[..., None, :] * is_summed.astype(float)).sum(axis=-1)


def assemble_coefficients(
    model: Model, filled: Mapping[SampledBlock, SampledBlockValues], mean: ArrayOrTensor, xp: ModuleType
) -> list[ArrayOrTensor]:
    """Each block of coefficients, from its slot. ``mean`` is the average subject's covariates."""
    layout = model.layout.sublayout(Role.COEFFICIENTS)
    blocks = {block.name: block for block in layout}
    by_name = dict(zip(blocks, filled.values()))
    values = {
        name: _walked(own) if slot.is_reparametrized else own.linked_values
        for slot, (name, own) in zip(filled, by_name.items())
    }
    of_cure = CURE_INTERCEPT.target.block_name
    if of_cure in values:
        constant = by_name[CURE]
        at_average = (values[of_cure] * mean[layout.block_slice(blocks[of_cure])]).sum(axis=-1)[..., None]
        values[CURE] = constant.where_default(constant.linked_values - at_average, constant.linked_values, xp)
    return list(values.values())
