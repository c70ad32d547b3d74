"""What is sampled in place of some coefficients, and how they all follow from it.

A changing effect is a random walk from its first period, which smooths it. The cure's constant is set by the logit of
a subject with average covariates, since its value at covariates 0 may be far from anything in the data.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from types import ModuleType

import numpy as np

from bayesfrail._types import Array, Operand
from bayesfrail.bayes.model.priors.parametrizations import WALK_NU, Filled, Slot
from bayesfrail.formula.extensions import CURE
from bayesfrail.model.event import Event
from bayesfrail.model.layout import Block, DefaultPrior, Layout, Role
from bayesfrail.model.model import Model
from bayesfrail.terms.predictor_targets import CURE_CONSTANT

_WALK_REACH = 1.0  # the scale of a changing effect's whole change, in log hazard ratio for each sd of its covariate
_CURE_PRIOR = DefaultPrior("Normal", {"mu": 0.0, "sigma": 1.5})  # of a logit, under which the share is nearly uniform


def _first_of_walk(is_step: Array) -> Array:
    """For each element, the place of the last one up to it that is no step."""
    return np.maximum.accumulate(np.where(is_step, 0, np.arange(len(is_step))))


def _walk(block: Block, event: Event) -> Slot:
    predictor = event.predictor
    is_step = np.array([column.aim.start > 0 for column in predictor.columns[: block.size]])
    first = _first_of_walk(is_step)
    steps = np.maximum(np.bincount(first, is_step)[first], 1)
    sd = _WALK_REACH / predictor.spread[: block.size] / np.sqrt(steps)
    prior = DefaultPrior.student_t(WALK_NU, sd)
    return Slot(replace(block, name=f"{block.name}_step", prior=prior, unit=sd), block, tuple(is_step.tolist()))


def _slot(block: Block, event: Event) -> Slot:
    if block.name == CURE:
        return Slot(Block("cure_logit", Role.COEFFICIENTS, prior=_CURE_PRIOR), instead=block)
    if block.name == event.predictor.name and event.routes.knots:
        return _walk(block, event)
    return Slot(block)


def slots(model: Model) -> Iterator[Slot]:
    """One for each block of coefficients, in their order."""
    for prefix, event in zip(model.prefixes, model.events):
        for block in Layout(event.blocks()).blocks(Role.COEFFICIENTS):
            yield _slot(block, event).under(prefix)


def _walked(filled: Filled) -> Operand:
    """Each step is added to the element before it."""
    places = np.arange(len(filled.by_default))
    is_summed = (_first_of_walk(filled.by_default)[:, None] <= places) & (places <= places[:, None])
    return (filled.linked[..., None, :] * is_summed.astype(float)).sum(axis=-1)


def join(model: Model, filled: Mapping[Slot, Filled], mean: Operand, xp: ModuleType) -> list[Operand]:
    """Each block of coefficients, from its slot. ``mean`` is the average subject's covariates."""
    layout = model.layout.of_role(Role.COEFFICIENTS)
    blocks = {block.name: block for block in layout}
    by_name = dict(zip(blocks, filled.values()))
    values = {
        name: _walked(own) if slot.stands_in else own.linked for slot, (name, own) in zip(filled, by_name.items())
    }
    of_cure = CURE_CONSTANT.aim.block
    if of_cure in values:
        constant = by_name[CURE]
        at_average = (values[of_cure] * mean[layout.span(blocks[of_cure])]).sum(axis=-1)[..., None]
        values[CURE] = constant.pick(constant.linked - at_average, constant.linked, xp)
    return list(values.values())
