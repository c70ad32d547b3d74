"""Several events as one, whose rows are each event's in turn. That is how the likelihood and its maximisers take them.

A stacked row has its own event's covariates and group effects, already centred, and zeros for the others'. Each event's
strata follow those of the last. ``phi`` has one row, which holds each event's in turn.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType

import numpy as np
import pandas as pd
from scipy import linalg

from bayesfrail._runtime.slices import end_to_end
from bayesfrail._types import Array, Numeric, Operand
from bayesfrail.data.multi_event import SeveralData
from bayesfrail.data.response import Outcome
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.effects import AFT, PH, Shift
from bayesfrail.model.baselines import ModelBaseline, ParametricBaseline
from bayesfrail.model.event import Event, Origin
from bayesfrail.model.group_effects import Groups
from bayesfrail.model.layout import Block, prefix_of, prefixed, within
from bayesfrail.model.predictor import Predictor
from bayesfrail.terms.design import Rows
from bayesfrail.terms.group_specific import GroupRows
from bayesfrail.terms.predictor_targets import Column


def shift_of(shift: Shift, k: int, prefix: str) -> Shift:
    """Event ``k``'s, from a shift whose last axis is the events', or which is the same number for all."""

    def own(part: Numeric) -> Numeric:
        return part if isinstance(part, float) else part[..., k : k + 1]

    return Shift(own(shift.time), own(shift.hazard), within(prefix, shift.moves))


def side_by_side(phis: Sequence[Operand], xp: ModuleType) -> Operand:
    """The stacked ``phi``, from each event's, after any leading axes."""
    return xp.concatenate([phi.reshape((*tuple(phi.shape)[:-2], 1, -1)) for phi in phis], axis=-1)


@dataclass(frozen=True)
class StackedBaseline(ParametricBaseline):
    """Every event's baseline, under its prefix. It has no one law."""

    parts: dict[str, ModelBaseline] = field(kw_only=True)

    @property
    def n_strata(self) -> int:
        return sum(part.n_strata for part in self.parts.values())

    @cached_property
    def spans(self) -> list[slice]:
        """Of each event's ``phi``, in the stacked one's row."""
        return end_to_end(math.prod(part.shape) for part in self.parts.values())

    @property
    def shape(self) -> tuple[int, int]:
        return 1, self.spans[-1].stop

    @property
    def floor(self) -> Array:
        return np.concatenate([part.floor.ravel() for part in self.parts.values()])[None]

    def _parametric(self) -> list[ParametricBaseline]:
        return [part for part in self.parts.values() if isinstance(part, ParametricBaseline)]

    @cached_property
    def starts(self) -> list[Array]:
        each = [part.starts for part in self._parametric()]
        turns = range(max(map(len, each)))
        return [np.asarray(side_by_side([own[turn % len(own)] for own in each], np)) for turn in turns]

    @cached_property
    def basis(self) -> Array:
        """Each event's, flattened, in turn."""
        return np.concatenate([part.basis.ravel() for part in self._parametric()])[None, None]

    @property
    def rates(self) -> list[str]:
        return [prefix + name for prefix, part in zip(self.parts, self._parametric()) for name in part.rates]

    def hint(self, place: int) -> str:
        ((part, span),) = ((part, span) for part, span in zip(self._parametric(), self.spans) if place in _places(span))
        return part.hint(place - span.start)

    def each_phi(self, phi: Operand) -> Iterator[Operand]:
        """The inverse of ``side_by_side``."""
        for part, span in zip(self.parts.values(), self.spans):
            yield phi[..., 0, span].reshape((*tuple(phi.shape)[:-2], *part.shape))

    def coordinate_labels(self) -> list[str]:
        return [prefix + label for prefix, part in self.parts.items() for label in part.coordinate_labels()]

    def to_user(self, phi: Array, shift: Shift, xp: ModuleType = np) -> dict[str, Array]:
        named: dict[str, Array] = {}
        for k, ((prefix, part), own) in enumerate(zip(self.parts.items(), self.each_phi(phi))):
            named |= prefixed(prefix, part.to_user(own, shift_of(shift, k, prefix), xp))
        return named

    def from_user(self, linked: Mapping[str, Array], count: int, shift: Shift, xp: ModuleType = np) -> Array:
        rows = []
        for k, (prefix, part) in enumerate(self.parts.items()):
            phi = part.from_user(within(prefix, linked), count, shift_of(shift, k, prefix), xp)
            rows.append(phi.reshape((count, 1, math.prod(part.shape))))
        return xp.concatenate(rows, axis=-1)


def _places(span: slice) -> range:
    return range(span.start, span.stop)


def _stacked_groups(events: Mapping[str, Event]) -> Groups:
    terms = []
    first = 0
    for name, event in events.items():
        for term in event.groups.terms:
            terms.append(replace(term, slots=range(first, first + len(term.slots)), prefix=prefix_of(name)))
            first += len(term.slots)
    return Groups(terms, None, np.concatenate([event.groups.unit for event in events.values()]))


def stacked_rows(events: Sequence[Event], parts: Sequence[Rows]) -> Rows:
    """From some rows as each event encodes them."""
    height = len(parts[0])
    first_strata = itertools.accumulate((event.baseline.n_strata for event in events), initial=0)
    rows = Rows(
        X=linalg.block_diag(*(event.predictor.covariates(own) for event, own in zip(events, parts))),
        offset=np.concatenate([event.predictor.offset(own) for event, own in zip(events, parts)]),
        stratum=np.concatenate([own.stratum + first for own, first in zip(parts, first_strata)]),
        index=pd.RangeIndex(height * len(events)),
    )
    grouped = [own.in_groups if event.groups.terms else None for event, own in zip(events, parts)]
    if all(own is None for own in grouped):
        return rows
    covariates = linalg.block_diag(*(np.zeros((0, height)) if own is None else own.covariates for own in grouped))
    levels = np.vstack([own.level for own in grouped if own is not None])
    return replace(rows, groups=GroupRows(covariates, np.tile(levels, len(events)), np.zeros(len(rows))))


def stacked_outcome(outcomes: Sequence[Outcome]) -> Outcome:
    """With starts, if any event has them."""
    if all(outcome.start is None for outcome in outcomes):
        return Outcome.stack(outcomes)
    return Outcome.stack([replace(outcome, start=outcome.entry) for outcome in outcomes])


def _stacked_data(data: SeveralData, events: Sequence[Event]) -> SurvivalData:
    again = np.tile(np.arange(len(data.cluster)), len(events))
    rows = stacked_rows(events, [event.data.rows for event in events])
    no_columns = pd.DataFrame(index=rows.index)
    return replace(
        events[0].data,
        frame=no_columns,
        source=no_columns,
        outcome=stacked_outcome([event.data.outcome for event in events]),
        design=events[0].data.design.with_rows(rows),
        cluster=data.cluster[again],
        weights=data.weights.tiled(len(events)),
        subject=None,
    )


@dataclass(frozen=True)
class StackedEvent(Event):
    """Its ``effects`` move the clock if any event's do."""

    parts: dict[str, Event] = field(kw_only=True)

    @classmethod
    def of(cls, data: SeveralData, events: Mapping[str, Event]) -> "StackedEvent":
        """From each event of some data, by its name."""
        parts = {prefix_of(name): event for name, event in events.items()}
        first, *_ = each = list(events.values())
        columns = [
            Column(prefix + column.name, column.aim)
            for prefix, event in parts.items()
            for column in event.predictor.columns
        ]
        zeros = np.zeros(len(columns))
        spread = np.concatenate([event.predictor.spread for event in each])
        baselines = {prefix: event.baseline for prefix, event in parts.items()}
        return cls(
            data=_stacked_data(data, each),
            baseline=StackedBaseline(first.baseline.name, {}, first.baseline.scale, None, parts=baselines),
            effects=AFT if any(event.effects.moves_clock for event in each) else PH,
            predictor=Predictor("beta", columns, zeros, zeros, spread, 0.0),
            groups=_stacked_groups(events),
            parts=parts,
        )

    @cached_property
    def spans(self) -> list[slice]:
        """Of each event's coefficients."""
        return end_to_end(len(event.predictor.terms) for event in self.parts.values())

    @property
    def large_effect(self) -> float:
        return min(event.large_effect for event in self.parts.values())

    @property
    def coefficient_units(self) -> Array:
        return np.concatenate([event.coefficient_units for event in self.parts.values()])

    @cached_property
    def origin(self) -> Origin:
        """Each event's centres and means in turn; and for each event, its offset's centre and its unit of time."""
        return Origin(*(np.hstack(members) for members in zip(*(event.origin for event in self.parts.values()))))

    def centred_at(self, origin: Origin) -> tuple[Numeric, Numeric]:
        return np.zeros((1, 1)), 0.0

    def blocks(self) -> list[Block]:
        return [block.under(prefix) for prefix, event in self.parts.items() for block in event.blocks()]

    def shift_to_zero(self, beta: Operand, origin: Origin | None = None, xp: ModuleType = np) -> Shift:
        """With a last axis for the events."""
        centre, mean, offset_centre, log_unit = map(xp.atleast_1d, origin or self.origin)
        times = []
        hazards = []
        moves: dict[str, Numeric] = {}
        for k, ((prefix, event), span) in enumerate(zip(self.parts.items(), self.spans)):
            own = Origin(centre[span], mean[span], offset_centre[k], log_unit[k])
            shift = event.shift_to_zero(beta[..., span], own)
            time, hazard = xp.broadcast_arrays(shift.time, shift.hazard)
            moves |= prefixed(prefix, shift.moves)
            times.append(time)
            hazards.append(hazard)
        return Shift(xp.concatenate(times, axis=-1), xp.concatenate(hazards, axis=-1), moves)
