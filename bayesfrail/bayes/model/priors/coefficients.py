"""What is sampled in place of some regression coefficients, and how all the coefficients follow from it.

A time-varying effect is a random walk from its first period, which smooths it. The cure's intercept is set by the logit
of a subject with average covariates, since its value at covariates 0 may be far from anything in the data.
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

_WALK_SCALE = 1.0  # of a time-varying effect's whole change, in log hazard ratio for each sd of its covariate
_CURE_PRIOR = DefaultPrior("Normal", {"mu": 0.0, "sigma": 1.5})  # on the logit: nearly uniform on the cure fraction


def _walk_starts(is_step: Array) -> Array:
    """Return, for each element, the index at which its random walk starts: the latest element that is not a step."""
    return np.maximum.accumulate(np.where(is_step, 0, np.arange(len(is_step))))


def _random_walk_block(block: ParameterBlock, event: EventModel) -> SampledBlock:
    """Reparametrise each time-varying effect, after its first period, as steps from one period to the next."""
    predictor = event.predictor
    is_step = np.array([column.target.start > 0 for column in predictor.columns[: block.size]])
    first = _walk_starts(is_step)
    n_steps = np.maximum(np.bincount(first, is_step)[first], 1)
    sd = _WALK_SCALE / predictor.sd[: block.size] / np.sqrt(n_steps)
    prior = DefaultPrior.student_t(RANDOM_WALK_NU, sd)
    return SampledBlock(
        replace(block, name=f"{block.name}_step", prior=prior, typical_scale=sd), block, tuple(is_step.tolist())
    )


def _sampled_block(block: ParameterBlock, event: EventModel) -> SampledBlock:
    if block.name == CURE:
        return SampledBlock(ParameterBlock("cure_logit", Role.COEFFICIENTS, prior=_CURE_PRIOR), reported_block=block)
    if block.name == event.predictor.name and event.predictor_map.knots:
        return _random_walk_block(block, event)
    return SampledBlock(block)


def sampled_blocks(model: Model) -> Iterator[SampledBlock]:
    """Yield a sampled block for each block of coefficients, in their order."""
    for prefix, event in zip(model.event_prefixes, model.events):
        for block in ParameterLayout(event.parameter_blocks()).blocks_with_role(Role.COEFFICIENTS):
            yield _sampled_block(block, event).with_prefix(prefix)


def _sum_steps(values: SampledBlockValues) -> ArrayOrTensor:
    """Return the coefficients, ``(..., block_size)``, by summing each random walk's start and steps cumulatively."""
    indices = np.arange(len(values.is_default))
    is_summed = (_walk_starts(values.is_default)[:, None] <= indices) & (indices <= indices[:, None])
    return (values.linked_values[..., None, :] * is_summed.astype(float)).sum(axis=-1)


def assemble_coefficients(
    model: Model, sampled_values: Mapping[SampledBlock, SampledBlockValues], mean: ArrayOrTensor, xp: ModuleType
) -> list[ArrayOrTensor]:
    """Return each block of coefficients from its sampled values. ``mean`` is the average subject's covariates."""
    layout = model.layout.sublayout(Role.COEFFICIENTS)
    blocks = {block.name: block for block in layout}
    by_name = dict(zip(blocks, sampled_values.values()))
    values = {
        name: _sum_steps(value) if sampled.is_reparametrized else value.linked_values
        for sampled, (name, value) in zip(sampled_values, by_name.items())
    }
    beta_cure = CURE_INTERCEPT.target.block_name
    if beta_cure in values:
        intercept = by_name[CURE]
        at_average = (values[beta_cure] * mean[layout.block_slice(blocks[beta_cure])]).sum(axis=-1)[..., None]
        values[CURE] = intercept.where_default(intercept.linked_values - at_average, intercept.linked_values, xp)
    return list(values.values())
