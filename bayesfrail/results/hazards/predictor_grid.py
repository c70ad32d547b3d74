"""A grid of linear predictors, whose curves give those of any number of rows by polynomial interpolation.

Under proportional hazards, rows that share a baseline differ only by one predictor for each event. Their survival and
incidence are analytic and bounded while each predictor is within ``pi / 2`` of the real line, whatever the baseline and
the frailty. So the range of the predictors alone says how many Chebyshev nodes are needed. All the parameter sets (see
``hazards.base``) have the same nodes, so the error varies smoothly among them, as the delta method requires.

A *node* is one value of one event's predictor, and a *point* of the grid is one node for each event. ``event_rows``
holds the same rows once for each event, as its formula encodes them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
from numpy.polynomial import chebyshev

from bayesfrail._types import Array
from bayesfrail.model.tabulated import TabulatedModel
from bayesfrail.results.hazards import interpolation
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.group_specific import UNKNOWN_LEVEL

_MAX_AXIS_NODES = 300
_MAX_GRID_POINTS = 20_000


def _outer_product(factors: Sequence[Array]) -> Array:
    """Return the products of one column of each factor, ``(..., n_columns)``, for every combination of columns."""
    return reduce(lambda a, b: (a[..., :, None] * b[..., None, :]).reshape(*a.shape[:-1], -1), factors)


def sum_outer_products(weights: Array, factors: Sequence[Array]) -> Array:
    """Return the weighted sum of outer products of vectors, flattened: ``(..., n_combinations)``.

    ``weights`` is ``(..., n_terms)``, and each of ``factors`` ``(..., n_terms, n_columns)``.
    """
    *others, last = factors
    left = _outer_product([others[0] * weights[..., None], *others[1:]]) if others else weights[..., None]
    total = left.swapaxes(-1, -2) @ last
    return total.reshape(*total.shape[:-2], -1)


def is_proportional(hazards: Sequence[Hazard], event_rows: Sequence[DesignRows]) -> bool:
    """Return whether each event's rows have constant covariates, and an offset that multiplies their hazard."""
    return not any(
        hazard.model.event.effects.is_aft or isinstance(hazard.model, TabulatedModel) or len(rows.path_segments) > 1
        for hazard, rows in zip(hazards, event_rows)
    )


def _sets_of_equal_rows(keys: Sequence[Array], n_rows: int) -> list[Array]:
    """Return the positions of each set of rows that are equal in all of ``keys``, each ``(n_rows,)``."""
    stacked = np.vstack([np.zeros(n_rows), *keys])
    order = np.lexsort(stacked)
    return np.split(order, np.flatnonzero((np.diff(stacked[:, order]) != 0).any(axis=0)) + 1)


def split_by_unknown_groups(event_rows: Sequence[DesignRows]) -> list[Array]:
    """Return the positions of each set of rows whose effects of unknown groups have the same variances."""
    groups = [rows.groups for rows in event_rows if rows.groups is not None]
    keys = [key for one in groups for key in one.covariates * (one.level == UNKNOWN_LEVEL)]
    return _sets_of_equal_rows(keys, len(event_rows[0]))


def split_by_baseline(hazards: Sequence[Hazard], event_rows: Sequence[DesignRows]) -> Iterator[tuple[Array, bool]]:
    """Yield the positions of sets of rows, each with whether it is enough rows of one baseline to try a grid.

    Rows share a baseline if their strata, and their covariates in ``tve()`` or a shape, are equal. The rows of all the
    rarer baselines come last, as one set.
    """
    keys = []
    for hazard, rows in zip(hazards, event_rows):
        keys += [rows.stratum, *rows.X[len(hazard.model.data.design.main_column_names) :]]
    others = []
    for positions in _sets_of_equal_rows(keys, len(event_rows[0])):
        if len(positions) >= interpolation.MIN_ROWS_TO_INTERPOLATE:
            yield positions, True
        else:
            others.append(positions)
    if others:
        yield np.concatenate(others), False


def predictor_ranges(hazard: Hazard, rows: DesignRows) -> Array:
    """Return the range of the rows' linear predictors under each parameter set, ``(n_sets,)``."""
    low = np.full(len(hazard.parameters), np.inf)
    high = -low
    for chunk in hazard.chunks(len(rows)):
        predictors = hazard.linear_predictor(rows.take(chunk))
        low = np.minimum(low, predictors.min(axis=(1, 2)))
        high = np.maximum(high, predictors.max(axis=(1, 2)))
    return high - low


class _Axis:
    """Chebyshev nodes across the range of one event's predictors, which are measured from that of a central row."""

    def __init__(self, hazard: Hazard, rows: DesignRows, tolerance: float) -> None:
        self._hazard = hazard
        self._rows = rows
        chunks = hazard.chunks(len(rows))
        means = np.concatenate([hazard.linear_predictor(rows.take(chunk)).mean(axis=(0, 2)) for chunk in chunks])
        self._centre = rows.take(np.abs(means - (means.min() + means.max()) / 2).argmin(keepdims=True))
        self._origin = hazard.linear_predictor(self._centre)
        extremes = np.array([(values.min(), values.max()) for values in map(self._predictors, chunks)])
        self._middle = (extremes.min() + extremes.max()) / 2
        self.radius = float(np.ptp(extremes)) / 2
        self.n_nodes = 1
        if self.radius != 0:
            # The error is greatest if a curve bends in mid-range, where the lowest row's risk is about exp(-radius).
            needed = self.radius - math.log(tolerance)
            gain_per_node = math.asinh(math.pi / 2 / self.radius)
            is_practical = needed <= _MAX_AXIS_NODES * gain_per_node
            # One node would lose the slope, which the delta method needs even if the coefficients are 0.
            self.n_nodes = max(math.ceil(needed / gain_per_node), 2) if is_practical else _MAX_GRID_POINTS + 1

    def _predictors(self, chunk: slice) -> Array:
        return (self._hazard.linear_predictor(self._rows.take(chunk)) - self._origin)[:, :, 0]

    def rows_at_nodes(self) -> DesignRows:
        """Return copies of the central row, each with the offset that moves its predictor to one node."""
        rows = self._centre.take(np.zeros(self.n_nodes, np.int64))
        return replace(rows, offset=rows.offset + self._middle + self.radius * chebyshev.chebpts1(self.n_nodes))

    def weights(self, chunk: slice) -> Array:
        """Return each node's weight in the value at some rows, ``(n_sets, n_rows, n_nodes)``."""
        degree = self.n_nodes - 1
        to_series = chebyshev.chebvander(chebyshev.chebpts1(self.n_nodes), degree).T * (2 / self.n_nodes)
        to_series[0] /= 2
        scaled = (self._predictors(chunk) - self._middle) / (self.radius or 1.0)
        return (chebyshev.chebvander(scaled.ravel(), degree) @ to_series).reshape(*scaled.shape, -1)


class PredictorGrid:
    """Every combination of the events' nodes, for rows that ``split_by_baseline`` has put together.

    ``tolerance`` is the relative error to allow.

    Attributes
    ----------
    size : int
        The number of points.
    widest_range : float
        The largest of the events' ranges of predictors.
    """

    def __init__(self, hazards: Sequence[Hazard], event_rows: Sequence[DesignRows], tolerance: float) -> None:
        self._hazard = hazards[0]
        self._n_rows = len(event_rows[0])
        self._axes = [_Axis(hazard, rows, tolerance) for hazard, rows in zip(hazards, event_rows)]
        self.size = math.prod(axis.n_nodes for axis in self._axes)
        self.widest_range = 2 * max(axis.radius for axis in self._axes)

    def is_worthwhile(self, points_per_row: float) -> bool:
        """Return whether the grid saves work, if a row costs as much as ``points_per_row`` of its points."""
        return self.size <= min(points_per_row * self._n_rows, _MAX_GRID_POINTS)

    def rows_at_nodes(self) -> list[DesignRows]:
        """Return for each event a row at each of its own nodes."""
        return [axis.rows_at_nodes() for axis in self._axes]

    def rows_at_points(self) -> list[DesignRows]:
        """Return for each event a row at each point of the grid."""
        nodes = np.indices([axis.n_nodes for axis in self._axes]).reshape(len(self._axes), -1)
        return [rows.take(chosen) for rows, chosen in zip(self.rows_at_nodes(), nodes)]

    def point_weights(self, weights: Array) -> Array:
        """Return the weights, ``(n_sets, size)``, that give the sum over the rows with ``weights``, ``(n_rows,)``."""
        total = np.zeros((len(self._hazard.parameters), self.size))
        for chunk in self._hazard.chunks(self._n_rows, self.size // self._axes[-1].n_nodes + self._axes[-1].n_nodes):
            total += sum_outer_products(weights[..., chunk], [axis.weights(chunk) for axis in self._axes])
        return total

    def interpolate(self, values: Array) -> Array:
        """Return ``values``, ``(..., n_sets, size, n_times)``, with the rows in place of the points."""
        by_chunk = [
            _outer_product([axis.weights(chunk) for axis in self._axes]) @ values
            for chunk in self._hazard.chunks(self._n_rows, self.size)
        ]
        return np.concatenate(by_chunk, axis=-2)
