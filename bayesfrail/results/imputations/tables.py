"""Pooling the tables, or the arrays of draws, that the fits of imputed data sets give for one request.

Each fit works from its own rows, and the results are matched by their labels. A maximum-likelihood table has intervals,
which give Rubin's rules their variances. A Bayesian table is made by ``TabulatedDraws``, and so has every draw.

The ``kind`` of a result is one of ``predict``'s, or another name that ``_pool_by_rubins_rules`` finds a scale for.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.limits import MAX_DRAW_CELLS, check_size
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.imputations.rubin import MixedNormalDraws, RubinsRules, pool_intervals, warn_of_narrow_mixture
from bayesfrail.results.output import ESTIMATE_COLUMNS, TableOrDraws
from bayesfrail.results.predict.prediction import recurrence_flags
from bayesfrail.results.predict.prediction_rows import PredictionRows
from bayesfrail.results.uncertainty import IntervalMethod, MonotoneTransform, PosteriorIntervals, Summary
from bayesfrail.terms.design import DesignRows

_BATCH_CELLS = 2_000_000  # draws times quantities, summarised at once
_NUMBER_COLUMNS = [*ESTIMATE_COLUMNS, "se", "infinite_share"]
_DIFFERENT_LABELS = (
    "The imputed data sets give results for different values, groups or times, which cannot be matched. Name the "
    "times, or group by a column that has the same values in them all."
)


class _Scale(NamedTuple):
    """The rising function on whose scale an interval is made, and its inverse."""

    link: Callable[[Array], Array]
    inverse: Callable[[Array], Array]


_IDENTITY = _Scale(np.positive, np.positive)
_LOG = _Scale(np.log, np.exp)
_PROBABILITY = _Scale(lambda p: np.log(-np.log1p(-p)), lambda x: -np.expm1(-np.exp(x)))
_SURVIVAL = _Scale(lambda p: -np.log(-np.log(p)), lambda x: np.exp(-np.exp(-x)))
_SCALES = {
    "survival": _SURVIVAL,
    "cure": _PROBABILITY,
    "incidence": _PROBABILITY,
    "lp": _IDENTITY,
    "difference": _IDENTITY,
    "group_effect": _IDENTITY,
}  # any other kind is positive, and on the log scale


class TabulatedDraws(PosteriorIntervals):
    """The method whose tables hold an array of ``n_draws`` in each cell, for one of ``n_fits`` that are pooled."""

    def __init__(self, n_draws: int, n_fits: int) -> None:
        self.n_columns = n_draws
        self._n_fits = n_fits

    def check_size(self, n_quantities: int) -> None:
        n_values = self._n_fits * self.n_columns * n_quantities
        check_size(n_values, MAX_DRAW_CELLS, "draws to pool", "Ask for fewer rows or times at once.")

    @np.errstate(invalid="ignore", over="ignore")
    def summarise(self, values: Array, level: float, transform: MonotoneTransform = None) -> Summary:
        return values if transform is None else transform(values)

    def table_cells(self, summary: Summary) -> Summary:
        values = np.asarray(summary)
        cells = np.fromiter(values.reshape(len(values), -1).T, object).reshape(values.shape[1:])
        return cells, cells, cells


@np.errstate(all="ignore")
def _pool_on_scale(intervals: Array, scale: _Scale, level: float, complete_df: float) -> Array:
    """Return ``estimate, lower, upper, se``, shape ``(4, n_cells)``, from intervals of shape ``(m, 3, n_cells)``.

    An estimate may be at an end of its range in only some imputations, as survival is before a stratum's first event.
    The scale then fails, and the result is the plain mean, with an interval that covers all of theirs.
    """
    linked = scale.link(intervals)
    pooled, se = pool_intervals(linked, level, complete_df)
    pooled = scale.inverse(pooled)
    estimates, lower, upper = np.moveaxis(intervals, 1, 0)
    is_at_end = np.isinf(linked[:, 0]).any(axis=0)
    pooled = np.where(is_at_end, [estimates.mean(axis=0), lower.min(axis=0), upper.max(axis=0)], pooled)
    return np.vstack([pooled, se * pooled[0] if scale is _LOG else se])


def _pool_by_rubins_rules(
    tables: Sequence[pd.DataFrame], hazard: Hazard, kind: str, level: float, complete_df: float
) -> Array:
    """Return ``estimate, lower, upper, se``, shape ``(4, n_cells)``."""
    intervals = np.array([table[ESTIMATE_COLUMNS].to_numpy(float).T for table in tables])
    pooled = _pool_on_scale(intervals, _SCALES.get(kind, _LOG), level, complete_df)
    if kind == "incidence":
        is_count = tables[0]["event"].map(recurrence_flags(hazard)).to_numpy(bool)
        pooled[:, is_count] = _pool_on_scale(intervals[..., is_count], _LOG, level, complete_df)
    return pooled


def _pool_draws(tables: Sequence[pd.DataFrame], method: IntervalMethod, level: float) -> Array:
    """Return ``estimate, lower, upper, se``, shape ``(4, n_cells)``, of the draws of all the tables together."""
    cells = [table["estimate"].to_numpy() for table in tables]
    pooled = np.empty((4, len(cells[0])))
    size = max(_BATCH_CELLS // sum(len(cell) for own in cells for cell in own[:1]), 1) if pooled.size else 1
    for start in range(0, pooled.shape[1], size):
        batch = slice(start, start + size)
        draws = np.hstack([np.stack(own[batch]) for own in cells]).T
        pooled[:, batch] = *method.summarise(draws, level), method.se(draws)
    return pooled


def _common_labels(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return a copy of the first table, in which the covariates that differ between the tables are missing."""
    first, *others = tables
    common = first.copy()
    for table in others:
        if not table.index.equals(first.index):
            raise ValueError(_DIFFERENT_LABELS)
        for name in first.columns.difference(_NUMBER_COLUMNS):
            if table[name].equals(first[name]):
                continue
            is_same = table[name].astype(object).eq(first[name].astype(object))
            if not is_same.all() and "row" not in first:
                raise ValueError(_DIFFERENT_LABELS)
            common[name] = common[name].where(is_same)
    return common


def pool_results(
    results: Sequence[TableOrDraws], method: IntervalMethod, hazard: Hazard, kind: str, level: float
) -> TableOrDraws:
    """Return one result from each imputation's. ``method`` is the pooled fit's, and ``hazard`` that of any of its fits.

    Arrays of draws are joined as further chains.
    """
    if method.keeps_draws:
        import xarray as xr

        try:
            joined = xr.concat(results, "chain", join="exact", coords="different", compat="equals")
        except ValueError as error:
            raise ValueError(_DIFFERENT_LABELS) from error
        if isinstance(method, MixedNormalDraws):
            warn_of_narrow_mixture(joined.to_numpy().reshape(len(results), joined.sizes["draw"], -1))
        return joined.assign_coords(chain=np.arange(joined.sizes["chain"]))
    table = _common_labels(results)
    if isinstance(method, RubinsRules):
        *summary, se = _pool_by_rubins_rules(results, hazard, kind, level, method.complete_df)
    else:
        *summary, se = _pool_draws(results, method, level)
    table = table.assign(**dict(zip(ESTIMATE_COLUMNS, summary)))
    if kind in ("difference", "ratio"):
        table["se"] = se
    if any("infinite_share" in result for result in results):
        table["infinite_share"] = sum(result.get("infinite_share", 0.0) for result in results) / len(results)
    return table


def common_covariates(hazard: Hazard, names: Sequence[str]) -> pd.DataFrame:
    """Return some columns of the data fitted, with a missing value wherever a hazard's imputations differ."""
    first, *others = (one.model.data.frame.filter(dict.fromkeys(names)) for one in hazard.imputations or [hazard])
    for other in others:
        first = first.where(first.astype(object) == other.astype(object))
    return first


def end_of_follow_up(hazard: Hazard, rows: DesignRows) -> float:
    """Return the latest time at which the data, and any imputations of them, are informative about all ``rows``."""
    return min(one.end_of_follow_up(rows) for one in hazard.imputations or [hazard])


def tabulate_predictions(
    estimand: Callable[[Hazard, PredictionRows], pd.DataFrame],
    hazard: Hazard,
    rows: PredictionRows,
    kind: str,
    level: float,
) -> pd.DataFrame:
    """Return ``estimand(hazard, rows)``, pooled over any imputations, in each of which fitted subjects are its own."""
    if not hazard.imputations:
        return estimand(hazard, rows)
    tables = []
    for imputed in hazard.imputations:
        if rows.subjects is not None and rows.fitted_rows is not None:
            own = imputed.model.data.rows
            rows = replace(rows, rows=own.take(rows.subjects.row_positions_at(rows.start_per_row)), fitted_rows=own)
        tables.append(estimand(imputed, rows))
    return pool_results(tables, hazard.interval_method, hazard, kind, level)
