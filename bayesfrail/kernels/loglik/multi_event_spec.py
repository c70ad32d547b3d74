"""The kernels of the likelihood of several events, put together. Their rows are *stacked*: each event's in turn."""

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

_IN_POINT = len(KernelParameters._fields)


class EventSizes(NamedTuple):
    """What one event has of the stacked arrays."""

    n_coefficients: int
    n_effect_columns: int  # of group effects
    n_strata: int
    n_phi_columns: int  # of phi
    basis_shape: tuple[int, ...]


def _firsts(sizes: list[EventSizes]) -> list[EventSizes]:
    """Where each event's share of each begins, ``phi``'s and the basis's as flat arrays; and then where all end."""

    def after(first: EventSizes, own: EventSizes) -> EventSizes:
        (in_basis,) = first.basis_shape
        return EventSizes(
            n_coefficients=first.n_coefficients + own.n_coefficients,
            n_effect_columns=first.n_effect_columns + own.n_effect_columns,
            n_strata=first.n_strata + own.n_strata,
            n_phi_columns=first.n_phi_columns + own.n_strata * own.n_phi_columns,
            basis_shape=(in_basis + math.prod(own.basis_shape),),
        )

    return list(itertools.accumulate(sizes, after, initial=EventSizes(0, 0, 0, 0, (0,))))


@dataclass(frozen=True)
class MultiEventKernelSpec(KernelSpec):
    """As a ``KernelSpec``, it has the first event's baseline. Its ``density`` is the frailty's, if quadrature is
    needed.

    Attributes
    ----------
    forms, sizes
        For each event.
    shares
        Without quadrature, each event's loading.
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

    def _sizes_in(self, data: LikelihoodData) -> list[EventSizes]:
        """A caller that works out the predictors itself leaves out the group effects, or the covariates too."""
        sizes = list(self.event_sizes)
        if not len(data.effect_index):
            sizes = [own._replace(n_effect_columns=0) for own in sizes]
        if not len(data.covariates):
            sizes = [own._replace(n_coefficients=0) for own in sizes]
        return sizes

    def _split(self, data: LikelihoodData, sizes: list[EventSizes]) -> Iterator[LikelihoodData]:
        """Each event's rows. They are checked, since a ``pm.Model``'s containers may have been set to anything."""
        *firsts, total = _firsts(sizes)
        height = len(data.cluster) // len(sizes)
        is_tiled = np.array_equal(data.cluster, np.tile(data.cluster[:height], len(sizes)))
        for k, (own, first) in enumerate(zip(sizes, firsts)):
            rows = slice(k * height, (k + 1) * height)
            slots = np.arange(first.n_effect_columns, first.n_effect_columns + own.n_effect_columns)
            coefficients = np.arange(first.n_coefficients, first.n_coefficients + own.n_coefficients)
            stratum = data.stratum[rows] - first.n_strata
            fits = (
                len(data.covariates) == total.n_coefficients + total.n_effect_columns
                and len(data.effect_index) == total.n_effect_columns
            )
            if not (is_tiled and fits and 0 <= stratum.min() <= stratum.max() < own.n_strata):
                raise ValueError("The rows must be each event's in turn, in the same clusters. Use bf.set_data.")
            log_entry = data.log_entry[rows]
            yield LikelihoodData(
                covariates=data.covariates[np.append(coefficients, total.n_coefficients + slots), rows],
                effect_index=data.effect_index[slots, rows]
                + (total.n_coefficients - coefficients.size - first.n_coefficients),
                log_time=data.log_time[rows],
                log_entry=log_entry if self.delayed_entry or (log_entry != -np.inf).any() else log_entry[:0],
                log_upper=data.log_upper[:0],
                exact=data.exact[rows],
                cluster=data.cluster[rows],
                stratum=stratum,
                basis=data.basis.ravel()[first.basis_shape[0] :][: math.prod(own.basis_shape)].reshape(own.basis_shape),
                log_unit=data.log_unit[k : k + 1],
            )

    def arrange(self, data: LikelihoodData) -> ArrangedRows:
        """The first event's rows, but with every event's ``order`` and ``parts``, and the events that are pooled."""
        self.accumulator.compile_in_background()
        sizes = self._sizes_in(data)
        shares = self.has_frailty or tuple(True for _ in sizes)
        parts: list[EventKernelInputs] = []
        for form, own, size, first, is_shared in zip(
            self.event_specs, self._split(data, sizes), sizes, _firsts(sizes), shares
        ):
            rows = form.arrange_without_compiling(LikelihoodData(*map(np.ascontiguousarray, own)))
            places = (first.n_coefficients, len(parts) * len(rows.order), first.n_phi_columns)
            parts.append(
                EventKernelInputs(
                    form.resolve_kernels(), rows, *places, size.n_strata, size.n_phi_columns, int(is_shared)
                )
            )
        described = np.array([intrinsics.pack_pointers(part) for part in parts])
        weakref.finalize(described, list.clear, parts)  # so that what it points to lives as long
        events = np.sum([part.rows.events for part in parts if part.has_frailty], axis=0)
        order = np.concatenate([part.rows.order + part.first_row for part in parts])
        return parts[0].rows._replace(
            order=order, events=events, distinct_event_counts=np.unique(events), event_parts=described
        )

    def resolve_kernels(self) -> LikelihoodKernels:
        return self.event_specs[0].resolve_kernels()._replace(density=np.array(self.density or (), float))

    def build_loglik(self) -> AnyFunction:
        """For Python alone."""

        def likelihood(*arrays: Array) -> tuple[Array, ...]:
            given = KernelParameters(*arrays[:_IN_POINT])
            rows = self.arrange(LikelihoodData(*arrays[_IN_POINT:]))
            point = given._replace(offset=given.offset[rows.order])
            found = allocate_results(point, rows, 1, True)
            self.accumulator(self.resolve_kernels(), rows, point, found, 0, 1)
            by_offset = np.empty(len(rows.order))
            by_offset[rows.order] = found.grad_offset
            return (
                found.cluster_loglik,
                found.total,
                found.grad_beta[0],
                by_offset,
                found.grad_phi[0],
                found.grad_theta[0],
            )

        return likelihood
