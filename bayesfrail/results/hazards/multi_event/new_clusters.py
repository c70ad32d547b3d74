"""The curves of several events for many rows in new clusters, or their weighted sum, by the quickest sound method.

Rows that share their baselines are interpolated on a ``PredictorGrid``. A ``FactorizedAverage`` evaluates that grid,
and any other rows with unknown groups. What neither can take is evaluated row by row. Draws go in small batches, each
with its own grid and quadrature ``rule``, so an extreme draw slows only its own batch. The delta method's parameter
sets go together.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesfrail._runtime import progress_bar, thread_pool
from bayesfrail._runtime.slices import batch_slices
from bayesfrail._types import Array, RowSelection
from bayesfrail.results.hazards import predictor_grid
from bayesfrail.results.hazards.multi_event import factorized
from bayesfrail.results.hazards.multi_event.factorized import FactorizedAverage, FrailtyQuadrature
from bayesfrail.results.hazards.multi_event.incidence import IncidenceCurves, SteepStepError
from bayesfrail.results.hazards.predictor_grid import PredictorGrid
from bayesfrail.results.integration import N_CHEBYSHEV_NODES
from bayesfrail.terms.design import DesignRows

_MIN_SURVIVAL_TO_START = 0.05  # since conditioning on the start divides the errors by it
_MAX_PREDICTOR_RANGE = 14.0  # past this, rounding in the highest rows' risks swamps those of the lowest
_MIN_DRAWS_PER_BATCH = 64
_ROW_DRAWS_PER_BATCH = 500  # few rows take more draws at once
_MAX_GRID_CELLS = 5_000_000  # parameter sets by points by times
# The number of a grid's points that cost as much as one row
_PLAIN_POINTS_PER_ROW = 0.5
_FACTORIZED_POINTS_PER_ROW = 1.5
_CHEAPEST_POINTS_PER_ROW = 8.0  # if they are mixed before the integral over time, or if rows have unknown groups


def _with_rows(
    curves: IncidenceCurves, event_rows: Sequence[DesignRows], n_results: int | None = None
) -> IncidenceCurves:
    """Return the curves of other rows in new clusters, with results for ``n_results`` rows if not for each."""
    history = curves.history.take_clusters(np.zeros(n_results or len(event_rows[0]), np.int64))
    return replace(curves, event_rows=event_rows, history=history)


def _take_rows(curves: IncidenceCurves, chosen: RowSelection) -> IncidenceCurves:
    """Return the curves of the ``chosen`` rows, with the history of one new cluster."""
    return _with_rows(curves, [rows.take(chosen) for rows in curves.event_rows], 1)


def _enough_survive_to_start(curves: IncidenceCurves) -> bool:
    return curves.start == 0 or bool((curves.survival_to_start >= _MIN_SURVIVAL_TO_START).all())


def _batches_of_similar_draws(draws: Array, keys: Sequence[Array], size: int) -> list[Array]:
    """Halve ``draws`` by each of ``keys`` in turn, down to batches of ``size``. A batch's largest keys set its cost."""
    if len(draws) <= size:
        return [draws]
    first, *others = keys
    halves = np.array_split(draws[np.argsort(first[draws], kind="stable")], 2)
    return [batch for half in halves for batch in _batches_of_similar_draws(half, [*others, first], size)]


def _has_unknown_groups(curves: IncidenceCurves) -> bool:
    return any(sd.any() for sd in map(factorized.unknown_groups_sd, curves.event_hazards, curves.event_rows))


@dataclass(frozen=True)
class NewClusterEstimand:
    """A probability or an expected count that accrues after the start, for rows in new clusters.

    The methods' ``curves`` have every row, and the history of one new cluster. Their ``weights`` are ``(n_rows,)``, or
    None to keep each row's result. With weights, the start must be 0.

    Attributes
    ----------
    function : callable
        From curves and a vector of times to an array ``(n_outputs, n_sets, n_rows, n_times)``.
    n_outputs : int
    times : array
    tolerance : float
        The relative error to allow in interpolation.
    is_linear : bool
        Whether the estimand of a mixture of rows is the mean of theirs.
    """

    function: Callable[[IncidenceCurves, Array], Array]
    n_outputs: int
    times: Array
    tolerance: float
    is_linear: bool = False

    def evaluate(self, curves: IncidenceCurves, weights: Array | None = None) -> Array:
        """Return ``(n_outputs, n_sets, n_rows, n_times)``; or with ``weights``, the rows' weighted sum as one row."""
        hazards = curves.event_hazards
        if not predictor_grid.is_proportional(hazards, curves.event_rows):
            return self.row_by_row(curves, weights)
        n_rows = len(curves.event_rows[0]) if weights is None else 1
        result = np.zeros((self.n_outputs, len(curves.theta), n_rows, len(self.times)))
        remaining = []
        for same_variance in progress_bar.track(predictor_grid.split_by_unknown_groups(curves.event_rows)):
            part = _take_rows(curves, same_variance)
            has_groups = _has_unknown_groups(part)
            for positions, shares_baseline in predictor_grid.split_by_baseline(hazards, part.event_rows):
                if shares_baseline or has_groups:
                    method = partial(self._in_batches_of_draws, tries_grid=shares_baseline)
                    with thread_pool.single_threaded_blas:
                        self._add(result, method, curves, same_variance[positions], weights)
                else:
                    remaining.append(same_variance[positions])
        if remaining:
            self._add(result, self.row_by_row, curves, np.concatenate(remaining), weights)
        return result

    @staticmethod
    def _add(
        result: Array,
        method: Callable[[IncidenceCurves, Array | None], Array],
        curves: IncidenceCurves,
        positions: Array,
        weights: Array | None,
    ) -> None:
        """Add to ``result`` the part that ``method`` gives for the rows at ``positions``."""
        if weights is None:
            result[:, :, positions] = method(_take_rows(curves, positions), None)
        else:
            result += method(_take_rows(curves, positions), weights[positions])

    def row_by_row(
        self, curves: IncidenceCurves, weights: Array | None = None, rule: FrailtyQuadrature | None = None
    ) -> Array:
        """Evaluate every row, by a ``FactorizedAverage`` if there is a ``rule``."""
        results = []
        cells_per_row = max(N_CHEBYSHEV_NODES * len(curves.event_hazards), len(self.times))
        for chunk in progress_bar.track(curves.event_hazards[0].chunks(len(curves.event_rows[0]), cells_per_row)):
            part = _with_rows(curves, [rows.take(chunk) for rows in curves.event_rows])
            if rule is not None and _enough_survive_to_start(
                quick := replace(part, quick_average=FactorizedAverage(part, rule))
            ):
                part = quick
            results.append(self.function(part, self.times))
            if weights is not None:
                results = [sum(results[:-1], weights[None, chunk] @ results[-1])]
        return np.concatenate(results, axis=2)

    def _in_batches_of_draws(self, curves: IncidenceCurves, weights: Array | None, tries_grid: bool) -> Array:
        """Evaluate rows whose unknown group effects have equal variances, for a batch of draws at a time."""
        rule = factorized.frailty_quadrature(curves)
        if not curves.event_hazards[0].interval_method.is_posterior:
            return self._evaluate_batch(curves, weights, rule, tries_grid)
        n_rows = len(curves.event_rows[0])
        result = np.empty((self.n_outputs, len(curves.theta), n_rows if weights is None else 1, len(self.times)))

        def fill(sets: Array) -> None:
            result[:, sets] = self._evaluate_batch(
                curves.take_parameter_sets(sets), weights, rule.take(sets), tries_grid
            )

        size = max(_MIN_DRAWS_PER_BATCH, _ROW_DRAWS_PER_BATCH // n_rows)
        ranges = map(predictor_grid.predictor_ranges, curves.event_hazards, curves.event_rows) if tries_grid else []
        progress_bar.threaded_for_each(
            fill, _batches_of_similar_draws(np.arange(len(curves.theta)), [*ranges, rule.n_nodes], size)
        )
        return result

    def _evaluate_batch(
        self, curves: IncidenceCurves, weights: Array | None, rule: FrailtyQuadrature, tries_grid: bool
    ) -> Array:
        """Evaluate by a ``FactorizedAverage`` if that is practical and accurate, and else by the full quadrature."""
        if factorized.can_factorize(curves, rule):
            with suppress(SteepStepError):
                return self._on_grid_or_by_row(curves, weights, rule, tries_grid)
        return self._on_grid_or_by_row(curves, weights, None, tries_grid)

    def _on_grid_or_by_row(
        self, curves: IncidenceCurves, weights: Array | None, rule: FrailtyQuadrature | None, tries_grid: bool
    ) -> Array:
        result = self._on_grid(curves, weights, rule) if tries_grid else None
        if result is None:
            return self.row_by_row(curves, weights, rule if _has_unknown_groups(curves) else None)
        return np.maximum(result, 0)

    @np.errstate(invalid="ignore")
    def _on_grid(self, curves: IncidenceCurves, weights: Array | None, rule: FrailtyQuadrature | None) -> Array | None:
        """Interpolate, or return None: for too large or wide a grid, an infinite count, or few alive at the start."""
        grid = PredictorGrid(curves.event_hazards, curves.event_rows, self.tolerance)
        if grid.widest_range > _MAX_PREDICTOR_RANGE:
            return None
        if rule is not None and weights is not None and self.is_linear:
            if not grid.is_worthwhile(_CHEAPEST_POINTS_PER_ROW):
                return None
            nodes = _with_rows(curves, grid.rows_at_nodes(), 1)
            average = FactorizedAverage(nodes, rule, is_grid=True, weights=grid.point_weights(weights / weights.sum()))
            return weights.sum() * self.function(replace(nodes, quick_average=average), self.times)

        points_per_row = _CHEAPEST_POINTS_PER_ROW if _has_unknown_groups(curves) else _FACTORIZED_POINTS_PER_ROW
        times_at_once = 1 if curves.event_hazards[0].is_step_function else N_CHEBYSHEV_NODES
        fits_in_memory = len(curves.theta) * grid.size * times_at_once <= _MAX_GRID_CELLS
        if not (fits_in_memory and grid.is_worthwhile(_PLAIN_POINTS_PER_ROW if rule is None else points_per_row)):
            return None
        if rule is None:
            points = _with_rows(curves, grid.rows_at_points())
        else:
            nodes = _with_rows(curves, grid.rows_at_nodes(), grid.size)
            points = replace(nodes, quick_average=FactorizedAverage(nodes, rule, is_grid=True))
        if not _enough_survive_to_start(points):
            return None

        # The bound on the error is for the estimand before it is conditioned on survival to the start.
        alive = points.survival_to_start if curves.start else None
        point_weights = None if weights is None else grid.point_weights(weights)
        results = []
        for batch in batch_slices(len(self.times), _MAX_GRID_CELLS // (len(curves.theta) * grid.size)):
            values = self.function(points, self.times[batch])
            if np.isinf(values).any():
                return None
            if point_weights is not None:
                results.append(point_weights[:, None] @ values)
            elif alive is None:
                results.append(grid.interpolate(values))
            else:
                results.append(grid.interpolate(alive * values) / grid.interpolate(alive))
        return np.concatenate(results, axis=3)
