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

from bayesfrail._runtime.slices import consecutive_slices
from bayesfrail._types import Array, ArrayOrTensor, Numeric
from bayesfrail.data.multi_event import MultiEventData
from bayesfrail.data.response import Response
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.effects import AFT, PH, BaselineShift
from bayesfrail.model.baselines import ModelBaseline, ParametricBaseline
from bayesfrail.model.event import CentringOrigin, EventModel
from bayesfrail.model.group_effects import GroupStructure
from bayesfrail.model.layout import ParameterBlock, add_prefix, event_prefix, select_by_prefix
from bayesfrail.model.predictor import LinearPredictor
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.group_specific import GroupDesignRows
from bayesfrail.terms.predictor_targets import DesignColumn


def select_event_shift(shift: BaselineShift, k: int, prefix: str) -> BaselineShift:
    """Event ``k``'s, from a shift whose last axis is the events', or which is the same number for all."""

    def own(part: Numeric) -> Numeric:
        return part if isinstance(part, float) else part[..., k : k + 1]

    return BaselineShift(
        own(shift.log_time_factor), own(shift.log_hazard_factor), select_by_prefix(prefix, shift.offsets)
    )


def stack_phi(phis: Sequence[ArrayOrTensor], xp: ModuleType) -> ArrayOrTensor:
    """The stacked ``phi``, from each event's, after any leading axes."""
    return xp.concatenate([phi.reshape((*tuple(phi.shape)[:-2], 1, -1)) for phi in phis], axis=-1)


@dataclass(frozen=True)
class StackedBaseline(ParametricBaseline):
    """Every event's baseline, under its prefix. It has no one law."""

    event_baselines: dict[str, ModelBaseline] = field(kw_only=True)

    @property
    def n_strata(self) -> int:
        return sum(part.n_strata for part in self.event_baselines.values())

    @cached_property
    def phi_slices(self) -> list[slice]:
        """Of each event's ``phi``, in the stacked one's row."""
        return consecutive_slices(math.prod(part.phi_shape) for part in self.event_baselines.values())

    @property
    def phi_shape(self) -> tuple[int, int]:
        return 1, self.phi_slices[-1].stop

    @property
    def phi_lower_bound(self) -> Array:
        return np.concatenate([part.phi_lower_bound.ravel() for part in self.event_baselines.values()])[None]

    def _parametric(self) -> list[ParametricBaseline]:
        return [part for part in self.event_baselines.values() if isinstance(part, ParametricBaseline)]

    @cached_property
    def starting_values(self) -> list[Array]:
        each = [part.starting_values for part in self._parametric()]
        turns = range(max(map(len, each)))
        return [np.asarray(stack_phi([own[turn % len(own)] for own in each], np)) for turn in turns]

    @cached_property
    def basis(self) -> Array:
        """Each event's, flattened, in turn."""
        return np.concatenate([part.basis.ravel() for part in self._parametric()])[None, None]

    @property
    def rate_names(self) -> list[str]:
        return [
            prefix + name for prefix, part in zip(self.event_baselines, self._parametric()) for name in part.rate_names
        ]

    def convergence_hint(self, place: int) -> str:
        ((part, span),) = (
            (part, span) for part, span in zip(self._parametric(), self.phi_slices) if place in _places(span)
        )
        return part.convergence_hint(place - span.start)

    def unstack_phi(self, phi: ArrayOrTensor) -> Iterator[ArrayOrTensor]:
        """The inverse of ``side_by_side``."""
        for part, span in zip(self.event_baselines.values(), self.phi_slices):
            yield phi[..., 0, span].reshape((*tuple(phi.shape)[:-2], *part.phi_shape))

    def coordinate_labels(self) -> list[str]:
        return [prefix + label for prefix, part in self.event_baselines.items() for label in part.coordinate_labels()]

    def to_user(self, phi: Array, shift: BaselineShift, xp: ModuleType = np) -> dict[str, Array]:
        named: dict[str, Array] = {}
        for k, ((prefix, part), own) in enumerate(zip(self.event_baselines.items(), self.unstack_phi(phi))):
            named |= add_prefix(prefix, part.to_user(own, select_event_shift(shift, k, prefix), xp))
        return named

    def from_user(self, linked: Mapping[str, Array], count: int, shift: BaselineShift, xp: ModuleType = np) -> Array:
        rows = []
        for k, (prefix, part) in enumerate(self.event_baselines.items()):
            phi = part.from_user(select_by_prefix(prefix, linked), count, select_event_shift(shift, k, prefix), xp)
            rows.append(phi.reshape((count, 1, math.prod(part.phi_shape))))
        return xp.concatenate(rows, axis=-1)


def _places(span: slice) -> range:
    return range(span.start, span.stop)


def _stacked_groups(events: Mapping[str, EventModel]) -> GroupStructure:
    terms = []
    first = 0
    for name, event in events.items():
        for term in event.groups.terms:
            terms.append(
                replace(
                    term, effect_columns=range(first, first + len(term.effect_columns)), event_prefix=event_prefix(name)
                )
            )
            first += len(term.effect_columns)
    return GroupStructure(terms, None, np.concatenate([event.groups.effect_scale for event in events.values()]))


def stack_event_rows(events: Sequence[EventModel], parts: Sequence[DesignRows]) -> DesignRows:
    """From some rows as each event encodes them."""
    height = len(parts[0])
    first_strata = itertools.accumulate((event.baseline.n_strata for event in events), initial=0)
    rows = DesignRows(
        X=linalg.block_diag(*(event.predictor.centred_covariates(own) for event, own in zip(events, parts))),
        offset=np.concatenate([event.predictor.centred_offset(own) for event, own in zip(events, parts)]),
        stratum=np.concatenate([own.stratum + first for own, first in zip(parts, first_strata)]),
        index=pd.RangeIndex(height * len(events)),
    )
    grouped = [own.required_groups if event.groups.terms else None for event, own in zip(events, parts)]
    if all(own is None for own in grouped):
        return rows
    covariates = linalg.block_diag(*(np.zeros((0, height)) if own is None else own.covariates for own in grouped))
    levels = np.vstack([own.level for own in grouped if own is not None])
    return replace(rows, groups=GroupDesignRows(covariates, np.tile(levels, len(events)), np.zeros(len(rows))))


def stack_responses(outcomes: Sequence[Response]) -> Response:
    """With starts, if any event has them."""
    if all(outcome.start is None for outcome in outcomes):
        return Response.stack(outcomes)
    return Response.stack([replace(outcome, start=outcome.entry) for outcome in outcomes])


def _stacked_data(data: MultiEventData, events: Sequence[EventModel]) -> SurvivalData:
    again = np.tile(np.arange(len(data.cluster)), len(events))
    rows = stack_event_rows(events, [event.data.rows for event in events])
    no_columns = pd.DataFrame(index=rows.index)
    return replace(
        events[0].data,
        frame=no_columns,
        source_frame=no_columns,
        response=stack_responses([event.data.response for event in events]),
        design=events[0].data.design.with_rows(rows),
        cluster=data.cluster[again],
        weights=data.weights.tiled(len(events)),
        subject_column=None,
    )


@dataclass(frozen=True)
class StackedEventModel(EventModel):
    """Its ``effects`` move the clock if any event's do."""

    event_models: dict[str, EventModel] = field(kw_only=True)

    @classmethod
    def from_events(cls, data: MultiEventData, events: Mapping[str, EventModel]) -> "StackedEventModel":
        """From each event of some data, by its name."""
        parts = {event_prefix(name): event for name, event in events.items()}
        first, *_ = each = list(events.values())
        columns = [
            DesignColumn(prefix + column.name, column.target)
            for prefix, event in parts.items()
            for column in event.predictor.columns
        ]
        zeros = np.zeros(len(columns))
        spread = np.concatenate([event.predictor.sd for event in each])
        baselines = {prefix: event.baseline for prefix, event in parts.items()}
        return cls(
            data=_stacked_data(data, each),
            baseline=StackedBaseline(
                first.baseline.name, {}, first.baseline.time_scale, None, event_baselines=baselines
            ),
            effects=AFT if any(event.effects.is_aft for event in each) else PH,
            predictor=LinearPredictor("beta", columns, zeros, zeros, spread, 0.0),
            groups=_stacked_groups(events),
            event_models=parts,
        )

    @cached_property
    def coefficient_slices(self) -> list[slice]:
        """Of each event's coefficients."""
        return consecutive_slices(len(event.predictor.column_names) for event in self.event_models.values())

    @property
    def effect_scale(self) -> float:
        return min(event.effect_scale for event in self.event_models.values())

    @property
    def coefficient_units(self) -> Array:
        return np.concatenate([event.coefficient_units for event in self.event_models.values()])

    @cached_property
    def origin(self) -> CentringOrigin:
        """Each event's centres and means in turn; and for each event, its offset's centre and its unit of time."""
        return CentringOrigin(
            *(np.hstack(members) for members in zip(*(event.origin for event in self.event_models.values())))
        )

    def remaining_centres(self, origin: CentringOrigin) -> tuple[Numeric, Numeric]:
        return np.zeros((1, 1)), 0.0

    def parameter_blocks(self) -> list[ParameterBlock]:
        return [
            block.with_prefix(prefix)
            for prefix, event in self.event_models.items()
            for block in event.parameter_blocks()
        ]

    def shift_to_zero_covariates(
        self, beta: ArrayOrTensor, origin: CentringOrigin | None = None, xp: ModuleType = np
    ) -> BaselineShift:
        """With a last axis for the events."""
        centre, mean, offset_centre, log_unit = map(xp.atleast_1d, origin or self.origin)
        times = []
        hazards = []
        moves: dict[str, Numeric] = {}
        for k, ((prefix, event), span) in enumerate(zip(self.event_models.items(), self.coefficient_slices)):
            own = CentringOrigin(centre[span], mean[span], offset_centre[k], log_unit[k])
            shift = event.shift_to_zero_covariates(beta[..., span], own)
            time, hazard = xp.broadcast_arrays(shift.log_time_factor, shift.log_hazard_factor)
            moves |= add_prefix(prefix, shift.offsets)
            times.append(time)
            hazards.append(hazard)
        return BaselineShift(xp.concatenate(times, axis=-1), xp.concatenate(hazards, axis=-1), moves)
