"""Assembling the kernels of a multi-event likelihood, whose rows are *stacked*: each event's in turn."""

import itertools
import math
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba import intrinsics
from bayesfrail.kernels._numba.jit import AnyFunction, Kernel
from bayesfrail.kernels.loglik import multi_event
from bayesfrail.kernels.loglik.arrangement import ArrangedRows, LikelihoodData
from bayesfrail.kernels.loglik.multi_event import EventKernelInputs
from bayesfrail.kernels.loglik.single_event import KernelParameters, LikelihoodKernels
from bayesfrail.kernels.loglik.spec import KernelSpec, allocate_results

_N_PARAMETER_FIELDS = len(KernelParameters._fields)


class EventSizes(NamedTuple):
    """The sizes of one event's slices of the stacked arrays."""

    n_coefficients: int
    n_effect_columns: int  # of group effects
    n_strata: int
    n_phi_columns: int  # the baseline's parameters in each stratum
    basis_shape: tuple[int, ...]


def _cumulative_sizes(sizes: list[EventSizes]) -> list[EventSizes]:
    """Return where each event's slices begin, and lastly where all end. ``phi`` and the basis count as flat arrays."""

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

    The inherited fields are the first event's, but ``density`` is the frailty's if loadings need quadrature. If they do
    not, ``has_frailty`` holds each event's loading, 1 or 0.
    """

    event_specs: tuple[KernelSpec, ...]
    event_sizes: tuple[EventSizes, ...]
    has_frailty: tuple[bool, ...] | None

    @property
    def key(self) -> str:
        keys = [spec.key for spec in self.event_specs]
        return f"{keys} {self.density} {self.event_sizes} {self.has_frailty} {self.accumulator.cache_key}"

    @property
    def accumulator(self) -> Kernel:
        return multi_event.accumulate

    def _sizes_for_data(self, data: LikelihoodData) -> list[EventSizes]:
        """Return the events' sizes, less the group effects or covariates that ``data`` lacks.

        A caller that computes the predictors itself leaves out the group effects, or the covariates too.
        """
        sizes = list(self.event_sizes)
        if not len(data.effect_index):
            sizes = [size._replace(n_effect_columns=0) for size in sizes]
        if not len(data.covariates):
            sizes = [size._replace(n_coefficients=0) for size in sizes]
        return sizes

    def _split(self, data: LikelihoodData, sizes: list[EventSizes]) -> Iterator[LikelihoodData]:
        """Yield each event's data, checked because a ``pm.Model``'s containers may have been set to anything."""
        *firsts, total = _cumulative_sizes(sizes)
        n_rows = len(data.cluster) // len(sizes)
        is_tiled = np.array_equal(data.cluster, np.tile(data.cluster[:n_rows], len(sizes)))
        for k, (size, first) in enumerate(zip(sizes, firsts)):
            rows = slice(k * n_rows, (k + 1) * n_rows)
            effect_columns = np.arange(first.n_effect_columns, first.n_effect_columns + size.n_effect_columns)
            coefficients = np.arange(first.n_coefficients, first.n_coefficients + size.n_coefficients)
            stratum = data.stratum[rows] - first.n_strata
            has_all_columns = (
                len(data.covariates) == total.n_coefficients + total.n_effect_columns
                and len(data.effect_index) == total.n_effect_columns
            )
            if not (is_tiled and has_all_columns and 0 <= stratum.min() <= stratum.max() < size.n_strata):
                raise ValueError("The rows must be each event's in turn, in the same clusters. Use bf.set_data.")
            log_entry = data.log_entry[rows]
            # The event's view of beta has the later events' coefficients between its own and the effects.
            n_later_coefficients = total.n_coefficients - coefficients.size - first.n_coefficients
            basis = data.basis.ravel()[first.basis_shape[0] :][: math.prod(size.basis_shape)]
            yield LikelihoodData(
                covariates=data.covariates[np.append(coefficients, total.n_coefficients + effect_columns), rows],
                effect_index=data.effect_index[effect_columns, rows] + n_later_coefficients,
                log_time=data.log_time[rows],
                log_entry=log_entry if self.delayed_entry or (log_entry != -np.inf).any() else log_entry[:0],
                log_upper=data.log_upper[:0],
                exact=data.exact[rows],
                cluster=data.cluster[rows],
                stratum=stratum,
                basis=basis.reshape(size.basis_shape),
                log_unit=data.log_unit[k : k + 1],
            )

    def arrange(self, data: LikelihoodData) -> ArrangedRows:
        """Return the first event's arranged rows, with every event's ``order`` and ``event_parts``.

        Their ``events`` are summed over the types that share the frailty.
        """
        sizes = self._sizes_for_data(data)
        has_frailty = self.has_frailty or tuple(True for _ in sizes)
        parts: list[EventKernelInputs] = []
        for spec, event_data, size, first, is_shared in zip(
            self.event_specs, self._split(data, sizes), sizes, _cumulative_sizes(sizes), has_frailty
        ):
            rows = spec.arrange(LikelihoodData(*map(np.ascontiguousarray, event_data)))
            starts = (first.n_coefficients, len(parts) * len(rows.order), first.n_phi_columns)
            parts.append(
                EventKernelInputs(
                    spec.resolve_kernels(), rows, *starts, size.n_strata, size.n_phi_columns, int(is_shared)
                )
            )
        pointers = np.array([intrinsics.pack_pointers(part) for part in parts])
        weakref.finalize(pointers, list.clear, parts)  # so that what it points to lives as long
        events = np.sum([part.rows.events for part in parts if part.has_frailty], axis=0)
        order = np.concatenate([part.rows.order + part.first_row for part in parts])
        return parts[0].rows._replace(
            order=order, events=events, distinct_event_counts=np.unique(events), event_parts=pointers
        )

    def resolve_kernels(self) -> LikelihoodKernels:
        return self.event_specs[0].resolve_kernels()._replace(density=np.array(self.density or (), float))

    def build_loglik(self) -> AnyFunction:
        """Return the likelihood as ``KernelSpec.build_loglik`` does, but as a function that only Python can call."""

        def likelihood(*arrays: Array) -> tuple[Array, ...]:
            parameters = KernelParameters(*arrays[:_N_PARAMETER_FIELDS])
            rows = self.arrange(LikelihoodData(*arrays[_N_PARAMETER_FIELDS:]))
            arranged_parameters = parameters._replace(offset=parameters.offset[rows.order])
            results = allocate_results(arranged_parameters, rows, 1, True)
            self.accumulator(self.resolve_kernels(), rows, arranged_parameters, results, 0, 1)
            grad_offset = np.empty(len(rows.order))
            grad_offset[rows.order] = results.grad_offset
            return (
                results.cluster_loglik,
                results.total,
                results.grad_beta[0],
                grad_offset,
                results.grad_phi[0],
                results.grad_theta[0],
            )

        return likelihood
