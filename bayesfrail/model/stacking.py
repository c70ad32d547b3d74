"""Several events stacked into one, for the likelihood: the rows at risk of the first, then the second, and so on.

The design matrix of the centred covariates is block-diagonal, with a block for each event, as is the group terms'. Each
event's strata are numbered after those of the event before. The baseline kernel's parameters ``phi`` have one row,
``(..., 1, n_stacked_phi)``, which holds each event's ``(n_strata, n_phi)`` flattened in turn.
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
from bayesfrail.data.response import Response
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.effects import AFT, PH, BaselineShift
from bayesfrail.model.baselines import ModelBaseline, ParametricBaseline
from bayesfrail.model.event import CentringOrigin, EventModel
from bayesfrail.model.group_effects import GroupParameters, GroupStructure
from bayesfrail.model.layout import ParameterBlock, add_prefix, event_prefix, select_by_prefix
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.predictor import LinearPredictor
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.group_specific import GroupDesignRows
from bayesfrail.terms.predictor_targets import DesignColumn


def select_event_shift(shift: BaselineShift, k: int, prefix: str) -> BaselineShift:
    """Return event ``k``'s part of a shift, whose factors are ``(..., n_events)`` or one number for all events.

    A shift rescales a baseline's time and hazard, and adds its ``offsets`` to named parameters on their link scales.
    """

    def select(factor: Numeric) -> Numeric:
        return factor if isinstance(factor, float) else factor[..., k : k + 1]

    return BaselineShift(
        select(shift.log_time_factor), select(shift.log_hazard_factor), select_by_prefix(prefix, shift.offsets)
    )


def stack_phi(phis: Sequence[ArrayOrTensor], xp: ModuleType) -> ArrayOrTensor:
    """Join the events' ``phi``, each ``(..., n_strata, n_phi)``, into ``(..., 1, n_stacked_phi)``."""
    return xp.concatenate([phi.reshape((*tuple(phi.shape)[:-2], 1, -1)) for phi in phis], axis=-1)


@dataclass(frozen=True)
class StackedBaseline(ParametricBaseline):
    """The baselines of all the events, keyed by event prefix. There is no single ``distribution``."""

    event_baselines: dict[str, ModelBaseline] = field(kw_only=True)

    @property
    def n_strata(self) -> int:
        return sum(baseline.n_strata for baseline in self.event_baselines.values())

    @cached_property
    def phi_slices(self) -> list[slice]:
        """The slice of the stacked ``phi`` that belongs to each event."""
        return consecutive_slices(math.prod(baseline.phi_shape) for baseline in self.event_baselines.values())

    @property
    def phi_shape(self) -> tuple[int, int]:
        return 1, self.phi_slices[-1].stop

    @property
    def phi_lower_bound(self) -> Array:
        return np.concatenate([baseline.phi_lower_bound.ravel() for baseline in self.event_baselines.values()])[None]

    def _parametric_baselines(self) -> list[ParametricBaseline]:
        return [baseline for baseline in self.event_baselines.values() if isinstance(baseline, ParametricBaseline)]

    @cached_property
    def starting_values(self) -> list[Array]:
        event_starts = [baseline.starting_values for baseline in self._parametric_baselines()]
        attempts = range(max(map(len, event_starts)))
        return [
            np.asarray(stack_phi([starts[attempt % len(starts)] for starts in event_starts], np))
            for attempt in attempts
        ]

    @cached_property
    def basis(self) -> Array:
        """The events' basis tables, flattened and joined: ``(1, 1, n_entries)``."""
        return np.concatenate([baseline.basis.ravel() for baseline in self._parametric_baselines()])[None, None]

    @property
    def rate_names(self) -> list[str]:
        return [
            prefix + name
            for prefix, baseline in zip(self.event_baselines, self._parametric_baselines())
            for name in baseline.rate_names
        ]

    def convergence_hint(self, index: int) -> str:
        ((baseline, span),) = (
            (baseline, span)
            for baseline, span in zip(self._parametric_baselines(), self.phi_slices)
            if index in _slice_indices(span)
        )
        return baseline.convergence_hint(index - span.start)

    def unstack_phi(self, phi: ArrayOrTensor) -> Iterator[ArrayOrTensor]:
        """Invert ``stack_phi``."""
        for baseline, span in zip(self.event_baselines.values(), self.phi_slices):
            yield phi[..., 0, span].reshape((*tuple(phi.shape)[:-2], *baseline.phi_shape))

    def coordinate_labels(self) -> list[str]:
        return [
            prefix + label
            for prefix, baseline in self.event_baselines.items()
            for label in baseline.coordinate_labels()
        ]

    def to_user(self, phi: Array, shift: BaselineShift, xp: ModuleType = np) -> dict[str, Array]:
        named: dict[str, Array] = {}
        for k, ((prefix, baseline), event_phi) in enumerate(zip(self.event_baselines.items(), self.unstack_phi(phi))):
            named |= add_prefix(prefix, baseline.to_user(event_phi, select_event_shift(shift, k, prefix), xp))
        return named

    def from_user(self, linked: Mapping[str, Array], n_sets: int, shift: BaselineShift, xp: ModuleType = np) -> Array:
        rows = []
        for k, (prefix, baseline) in enumerate(self.event_baselines.items()):
            phi = baseline.from_user(select_by_prefix(prefix, linked), n_sets, select_event_shift(shift, k, prefix), xp)
            rows.append(phi.reshape((n_sets, 1, math.prod(baseline.phi_shape))))
        return xp.concatenate(rows, axis=-1)


def _slice_indices(span: slice) -> range:
    return range(span.start, span.stop)


def _stacked_groups(events: Mapping[str, EventModel]) -> GroupStructure:
    """Return the group terms of all the events, with their effect columns numbered in turn."""
    terms = []
    first = 0
    for name, event in events.items():
        for term in event.groups.terms:
            terms.append(term.numbered_from(first, event_prefix(name)))
            first += len(term.effect_columns)
    return GroupStructure(terms, None, np.concatenate([event.groups.effect_scale for event in events.values()]))


def _stack_event_rows(
    events: Sequence[EventModel], parts: Sequence[DesignRows], at_risk: Sequence[Array]
) -> DesignRows:
    """Return the stacked design.

    ``parts[k]`` is all the rows as event ``k``'s formula encodes them, and ``at_risk[k]`` indexes those at risk of it.
    """
    source_row = np.concatenate(at_risk)
    taken = [part if len(rows) == len(part) else part.take(rows) for part, rows in zip(parts, at_risk)]
    first_strata = itertools.accumulate((event.baseline.n_strata for event in events), initial=0)
    stacked = DesignRows(
        X=linalg.block_diag(*(event.predictor.centred_covariates(part) for event, part in zip(events, taken))),
        offset=np.concatenate([event.predictor.centred_offset(part) for event, part in zip(events, taken)]),
        stratum=np.concatenate([part.stratum + first for part, first in zip(taken, first_strata)]),
        index=pd.RangeIndex(len(source_row)),
    )
    levels = [part.required_groups.level for event, part in zip(events, parts) if event.groups.terms]
    if not levels:
        return stacked
    covariate_blocks = [
        part.required_groups.covariates if event.groups.terms else np.zeros((0, len(part)))
        for event, part in zip(events, taken)
    ]
    level = np.vstack(levels).take(source_row, axis=1)
    return replace(stacked, groups=GroupDesignRows(linalg.block_diag(*covariate_blocks), level, np.zeros(len(stacked))))


def stack_responses(responses: Sequence[Response]) -> Response:
    """Return the responses end to end, all with start times if any has them."""
    if all(response.start is None for response in responses):
        return Response.stack(responses)
    return Response.stack([replace(response, start=response.entry) for response in responses])


def _stacked_data(data: SurvivalData, events: Sequence[EventModel]) -> SurvivalData:
    """Return the stacked rows as one event's data, without the user's table."""
    at_risk = [part.positions_at_risk for part in data.parts.values()]
    source_row = np.concatenate(at_risk)
    rows = _stack_event_rows(events, [part.rows for part in data.parts.values()], at_risk)
    no_columns = pd.DataFrame(index=rows.index)
    return replace(
        events[0].data,
        frame=no_columns,
        source_frame=no_columns,
        response=stack_responses([event.data.response for event in events]),
        design=events[0].data.design.with_rows(rows),
        cluster=data.cluster[source_row],
        weights=data.weights.take(source_row),
        subject_column=None,
    )


@dataclass(frozen=True)
class StackedEventModel(EventModel):
    """All the events as one. Each keeps its own ``effects``; that field here only says whether any of them is AFT."""

    event_models: dict[str, EventModel] = field(kw_only=True)

    @classmethod
    def from_events(cls, data: SurvivalData, events: Mapping[str, EventModel]) -> "StackedEventModel":
        """Stack the models of the events in ``data``, which are keyed by name."""
        prefixed_events = {event_prefix(name): event for name, event in events.items()}
        models = list(events.values())
        first, *_ = models
        columns = [
            DesignColumn(prefix + column.name, column.target)
            for prefix, event in prefixed_events.items()
            for column in event.predictor.columns
        ]
        zeros = np.zeros(len(columns))
        sd = np.concatenate([event.predictor.sd for event in models])
        baselines = {prefix: event.baseline for prefix, event in prefixed_events.items()}
        baseline = StackedBaseline(first.baseline.name, {}, first.baseline.time_scale, None, event_baselines=baselines)
        return cls(
            data=_stacked_data(data, models),
            baseline=baseline,
            effects=AFT if any(event.effects.is_aft for event in models) else PH,
            predictor=LinearPredictor("beta", columns, zeros, zeros, sd, 0.0),
            groups=_stacked_groups(events),
            event_models=prefixed_events,
        )

    @cached_property
    def coefficient_slices(self) -> list[slice]:
        """The slice of ``beta`` that belongs to each event."""
        return consecutive_slices(len(event.predictor.column_names) for event in self.event_models.values())

    def stack_rows(self, parts: Sequence[DesignRows]) -> DesignRows:
        return _stack_event_rows(list(self.event_models.values()), parts, [np.arange(len(part)) for part in parts])

    def _split_group_parameters(self, values: GroupParameters | None) -> list[GroupParameters | None]:
        """Return each event's group parameters, or None for an event without group terms."""
        structures = [event.groups for event in self.event_models.values()]
        sds = consecutive_slices(len(groups.effect_scale) for groups in structures)
        angles = consecutive_slices(groups.n_correlations for groups in structures)
        effects = consecutive_slices(groups.n_effects for groups in structures)

        def select(groups: GroupStructure, *spans: slice) -> GroupParameters | None:
            if values is None or not groups.terms:
                return None
            return GroupParameters(*(part[:, span] for part, span in zip(values, spans)))

        return list(map(select, structures, sds, angles, effects))

    def split_by_event(self, parameters: Parameters) -> list[Parameters]:
        assert isinstance(self.baseline, StackedBaseline)
        per_event = zip(
            self.coefficient_slices,
            self.baseline.unstack_phi(parameters.phi),
            self._split_group_parameters(parameters.groups),
        )
        return [
            Parameters(parameters.beta[:, span], np.ascontiguousarray(phi), parameters.theta, groups)
            for span, phi, groups in per_event
        ]

    @property
    def effect_scale(self) -> float:
        """The size of a large change in the main predictor: the smallest among the events."""
        return min(event.effect_scale for event in self.event_models.values())

    @property
    def coefficient_units(self) -> Array:
        return np.concatenate([event.coefficient_units for event in self.event_models.values()])

    @cached_property
    def origin(self) -> CentringOrigin:
        """The events' origins joined: centres and means by coefficient, offset centres and time units by event."""
        return CentringOrigin(
            *(np.hstack(members) for members in zip(*(event.origin for event in self.event_models.values())))
        )

    def remaining_centres(self, origin: CentringOrigin) -> tuple[Numeric, Numeric]:
        """Return zeros, since the stacked covariates and offsets are centred already."""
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
        """Return the events' shifts to covariates 0, joined so that each factor is ``(..., n_events)``."""
        centre, mean, offset_centre, log_unit = map(xp.atleast_1d, origin or self.origin)
        log_time_factors = []
        log_hazard_factors = []
        offsets: dict[str, Numeric] = {}
        for k, ((prefix, event), span) in enumerate(zip(self.event_models.items(), self.coefficient_slices)):
            event_origin = CentringOrigin(centre[span], mean[span], offset_centre[k], log_unit[k])
            shift = event.shift_to_zero_covariates(beta[..., span], event_origin)
            log_time_factor, log_hazard_factor = xp.broadcast_arrays(shift.log_time_factor, shift.log_hazard_factor)
            offsets |= add_prefix(prefix, shift.offsets)
            log_time_factors.append(log_time_factor)
            log_hazard_factors.append(log_hazard_factor)
        return BaselineShift(
            xp.concatenate(log_time_factors, axis=-1), xp.concatenate(log_hazard_factors, axis=-1), offsets
        )
