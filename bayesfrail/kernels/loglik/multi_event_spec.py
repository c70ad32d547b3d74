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
from bayesfrail.kernels._numba.jit import Function, Kernel
from bayesfrail.kernels.loglik import multi_event
from bayesfrail.kernels.loglik.arrangement import Arranged, Data
from bayesfrail.kernels.loglik.multi_event import Part
from bayesfrail.kernels.loglik.single_event import LawKernels, Point
from bayesfrail.kernels.loglik.spec import Form, blank_results

_IN_POINT = len(Point._fields)


class Sizes(NamedTuple):
    """What one event has of the stacked arrays."""

    coefficients: int
    slots: int  # of group effects
    strata: int
    columns: int  # of phi
    basis: tuple[int, ...]


def _firsts(sizes: list[Sizes]) -> list[Sizes]:
    """Where each event's share of each begins, ``phi``'s and the basis's as flat arrays; and then where all end."""

    def after(first: Sizes, own: Sizes) -> Sizes:
        (in_basis,) = first.basis
        return Sizes(
            coefficients=first.coefficients + own.coefficients,
            slots=first.slots + own.slots,
            strata=first.strata + own.strata,
            columns=first.columns + own.strata * own.columns,
            basis=(in_basis + math.prod(own.basis),),
        )

    return list(itertools.accumulate(sizes, after, initial=Sizes(0, 0, 0, 0, (0,))))


@dataclass(frozen=True)
class JointForm(Form):
    """As a ``Form``, it has the first event's baseline. Its ``density`` is the frailty's, if quadrature is needed.

    Attributes
    ----------
    forms, sizes
        For each event.
    shares
        Without quadrature, each event's loading.
    """

    forms: tuple[Form, ...]
    sizes: tuple[Sizes, ...]
    shares: tuple[bool, ...] | None

    @property
    def key(self) -> str:
        return f"{[form.key for form in self.forms]} {self.density} {self.sizes} {self.shares} {self.accumulator.key}"

    @property
    def accumulator(self) -> Kernel:
        return multi_event.accumulate

    def _sizes_in(self, data: Data) -> list[Sizes]:
        """A caller that works out the predictors itself leaves out the group effects, or the covariates too."""
        sizes = list(self.sizes)
        if not len(data.effect_index):
            sizes = [own._replace(slots=0) for own in sizes]
        if not len(data.covariates):
            sizes = [own._replace(coefficients=0) for own in sizes]
        return sizes

    def _split(self, data: Data, sizes: list[Sizes]) -> Iterator[Data]:
        """Each event's rows. They are checked, since a ``pm.Model``'s containers may have been set to anything."""
        *firsts, total = _firsts(sizes)
        height = len(data.cluster) // len(sizes)
        is_tiled = np.array_equal(data.cluster, np.tile(data.cluster[:height], len(sizes)))
        for k, (own, first) in enumerate(zip(sizes, firsts)):
            rows = slice(k * height, (k + 1) * height)
            slots = np.arange(first.slots, first.slots + own.slots)
            coefficients = np.arange(first.coefficients, first.coefficients + own.coefficients)
            stratum = data.stratum[rows] - first.strata
            fits = len(data.covariates) == total.coefficients + total.slots and len(data.effect_index) == total.slots
            if not (is_tiled and fits and 0 <= stratum.min() <= stratum.max() < own.strata):
                raise ValueError("The rows must be each event's in turn, in the same clusters. Use bf.set_data.")
            log_entry = data.log_entry[rows]
            yield Data(
                covariates=data.covariates[np.append(coefficients, total.coefficients + slots), rows],
                effect_index=data.effect_index[slots, rows]
                + (total.coefficients - coefficients.size - first.coefficients),
                log_time=data.log_time[rows],
                log_entry=log_entry if self.delayed_entry or (log_entry != -np.inf).any() else log_entry[:0],
                log_upper=data.log_upper[:0],
                exact=data.exact[rows],
                cluster=data.cluster[rows],
                stratum=stratum,
                basis=data.basis.ravel()[first.basis[0] :][: math.prod(own.basis)].reshape(own.basis),
                log_unit=data.log_unit[k : k + 1],
            )

    def arrange(self, data: Data) -> Arranged:
        """The first event's rows, but with every event's ``order`` and ``parts``, and the events that are pooled."""
        self.accumulator.compile_ahead()
        sizes = self._sizes_in(data)
        shares = self.shares or tuple(True for _ in sizes)
        parts: list[Part] = []
        for form, own, size, first, is_shared in zip(
            self.forms, self._split(data, sizes), sizes, _firsts(sizes), shares
        ):
            rows = form.arranged(Data(*map(np.ascontiguousarray, own)))
            places = (first.coefficients, len(parts) * len(rows.order), first.columns)
            parts.append(Part(form.laws(), rows, *places, size.strata, size.columns, int(is_shared)))
        described = np.array([intrinsics.describe(part) for part in parts])
        weakref.finalize(described, list.clear, parts)  # so that what it points to lives as long
        events = np.sum([part.rows.events for part in parts if part.shares], axis=0)
        order = np.concatenate([part.rows.order + part.first_row for part in parts])
        return parts[0].rows._replace(order=order, events=events, counts=np.unique(events), parts=described)

    def laws(self) -> LawKernels:
        return self.forms[0].laws()._replace(density=np.array(self.density or (), float))

    def on_data(self) -> Function:
        """For Python alone."""

        def likelihood(*arrays: Array) -> tuple[Array, ...]:
            given = Point(*arrays[:_IN_POINT])
            rows = self.arrange(Data(*arrays[_IN_POINT:]))
            point = given._replace(offset=given.offset[rows.order])
            found = blank_results(point, rows, 1, True)
            self.accumulator(self.laws(), rows, point, found, 0, 1)
            by_offset = np.empty(len(rows.order))
            by_offset[rows.order] = found.by_offset
            return found.terms, found.total, found.by_beta[0], by_offset, found.by_phi[0], found.by_theta[0]

        return likelihood
