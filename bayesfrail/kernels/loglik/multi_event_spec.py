"""Assembling the kernels of a multi-event likelihood, whose rows are concatenated event by event."""

import itertools
import math
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesfrail._runtime.slices import consecutive_slices
from bayesfrail.kernels._numba import intrinsics
from bayesfrail.kernels._numba.jit import AnyFunction, Kernel
from bayesfrail.kernels.loglik import multi_event
from bayesfrail.kernels.loglik.arrangement import ArrangedRows
from bayesfrail.kernels.loglik.data import LikelihoodData, RowColumns
from bayesfrail.kernels.loglik.multi_event import EventKernelInputs
from bayesfrail.kernels.loglik.spec import KernelSpec


class EventSizes(NamedTuple):
    """The sizes of one event's slices of the stacked arrays."""

    n_coefficients: int
    n_effect_columns: int  # the columns of the random effects' design
    n_strata: int
    n_phi_columns: int  # the baseline's parameters in each stratum
    basis_shape: tuple[int, ...]


def _cumulative_sizes(sizes: list[EventSizes]) -> list[EventSizes]:
    """Return the index at which each event's slices begin, followed by the totals.

    ``phi`` and the basis count as flat arrays, so here ``n_phi_columns`` is summed over strata as well as events.
    """

    def add_sizes(first: EventSizes, size: EventSizes) -> EventSizes:
        (first_basis,) = first.basis_shape
        return EventSizes(
            n_coefficients=first.n_coefficients + size.n_coefficients,
            n_effect_columns=first.n_effect_columns + size.n_effect_columns,
            n_strata=first.n_strata + size.n_strata,
            n_phi_columns=first.n_phi_columns + size.n_strata * size.n_phi_columns,
            basis_shape=(first_basis + math.prod(size.basis_shape),),
        )

    return list(itertools.accumulate(sizes, add_sizes, initial=EventSizes(0, 0, 0, 0, (0,))))


@dataclass(frozen=True)
class MultiEventKernelSpec(KernelSpec):
    """The choices that decide a multi-event likelihood's kernels.

    The inherited fields are the first event's. All the events use the same ``integral``.

    Attributes
    ----------
    has_frailty : tuple of bool, optional
        If every loading is 0 or 1, which events have the frailty; otherwise None.
    has_same_rows : bool
        Whether every row is at risk of every event.
    """

    event_specs: tuple[KernelSpec, ...]
    event_sizes: tuple[EventSizes, ...]
    has_frailty: tuple[bool, ...] | None
    has_same_rows: bool

    @property
    def key(self) -> str:
        keys = [spec.key for spec in self.event_specs]
        return f"{keys} {self.event_sizes} {self.has_frailty} {self.accumulator.cache_key}"

    @property
    def accumulator(self) -> Kernel:
        return multi_event.accumulate

    def _sizes_for_columns(self, columns: RowColumns) -> list[EventSizes]:
        """Return the events' sizes, less the group effects or covariates that ``columns`` lacks.

        A caller that computes the predictors itself leaves out the group effects, or the covariates too.
        """
        sizes = list(self.event_sizes)
        if not len(columns.effect_index):
            sizes = [size._replace(n_effect_columns=0) for size in sizes]
        if not len(columns.covariates):
            sizes = [size._replace(n_coefficients=0) for size in sizes]
        return sizes

    def _row_slices(self, columns: RowColumns, firsts: list[EventSizes], total: EventSizes) -> list[slice]:
        """Return each event's rows. They are checked, since ``pm.set_data`` can replace any one array."""
        event_of_row = np.searchsorted([first.n_strata for first in firsts], columns.stratum, "right") - 1
        n_rows = np.bincount(event_of_row, minlength=len(firsts))
        slices = consecutive_slices(n_rows.tolist())
        clusters = [columns.cluster[rows] for rows in slices]
        is_stacked = (np.diff(event_of_row) >= 0).all() and n_rows.all() and columns.stratum.max() < total.n_strata
        is_aligned = not self.has_same_rows or all(np.array_equal(clusters[0], other) for other in clusters[1:])
        widths = (len(columns.covariates), len(columns.effect_index))
        if not (is_stacked and is_aligned and widths == (total.n_coefficients, total.n_effect_columns)):
            raise ValueError("The rows must be each event's in turn, in the same clusters. Use bf.set_data.")
        return slices

    def _split(self, data: LikelihoodData, sizes: list[EventSizes]) -> Iterator[LikelihoodData]:
        """Yield the data of each event's rows at risk, which are those in its strata."""
        *firsts, total = _cumulative_sizes(sizes)
        row_slices = self._row_slices(data.columns, firsts, total)
        for k, (size, first, rows) in enumerate(zip(sizes, firsts, row_slices)):
            columns = data.columns.take(rows)
            effect_columns = slice(first.n_effect_columns, first.n_effect_columns + size.n_effect_columns)
            last_coefficient = first.n_coefficients + size.n_coefficients
            # beta is all the coefficients and then the group effects. An event reads it from its own first coefficient,
            # so the indices of its effects must skip the later events' coefficients.
            n_later_coefficients = total.n_coefficients - last_coefficient
            log_entry = data.log_entry[rows]
            basis = data.basis.ravel()[first.basis_shape[0] :][: math.prod(size.basis_shape)]
            yield LikelihoodData(
                log_time=data.log_time[rows],
                log_entry=log_entry if self.delayed_entry or (log_entry != -np.inf).any() else log_entry[:0],
                log_upper=data.log_upper[:0],  # several events are never interval-censored
                exact=data.exact[rows],
                basis=basis.reshape(size.basis_shape),
                log_unit=data.log_unit[k : k + 1],
                columns=columns._replace(
                    stratum=columns.stratum - first.n_strata,
                    covariates=columns.covariates[first.n_coefficients : last_coefficient],
                    group_covariates=columns.group_covariates[effect_columns],
                    effect_index=columns.effect_index[effect_columns] + n_later_coefficients,
                ),
            )

    def arrange(self, data: LikelihoodData) -> ArrangedRows:
        """Return one ``ArrangedRows`` for all the types of event.

        ``order`` covers all the rows, ``event_parts`` points to each type's inputs, and ``events`` counts a cluster's
        events of the types that have the frailty. The other fields are the first type's.
        """
        sizes = self._sizes_for_columns(data.columns)
        has_frailty = self.has_frailty or tuple(True for _ in sizes)
        by_event = list(self._split(data, sizes))
        n_clusters = data.columns.cluster.max() + 1
        max_sizes = np.max([np.bincount(part.columns.cluster, minlength=n_clusters) for part in by_event], axis=0)
        parts: list[EventKernelInputs] = []
        for spec, event_data, size, first, is_shared in zip(
            self.event_specs, by_event, sizes, _cumulative_sizes(sizes), has_frailty
        ):
            rows = spec.arrange_in_blocks(event_data, max_sizes)
            first_row = sum(len(part.rows.order) for part in parts)
            starts = (first.n_coefficients, first_row, first.n_phi_columns)
            parts.append(
                EventKernelInputs(
                    spec.resolve_kernels(), rows, *starts, size.n_strata, size.n_phi_columns, int(is_shared)
                )
            )
        pointers = np.array([intrinsics.pack_pointers(part) for part in parts])
        weakref.finalize(pointers, list.clear, parts)  # keeps parts alive as long as pointers
        events = np.sum([part.rows.events for part in parts if part.has_frailty], axis=0)
        order = np.concatenate([part.rows.order + part.first_row for part in parts])
        return parts[0].rows._replace(
            order=order, events=events, distinct_event_counts=np.unique(events), event_parts=pointers
        )

    def build_arranged_loglik(self) -> AnyFunction:
        raise NotImplementedError("Only Python can arrange the rows of several events, through a BoundLikelihood.")
