"""Merging times that are equal but for rounding, such as ``0.4 - 0.1`` and ``0.3``.

Two times are merged if they are as close as R's survival package asks, *and* the data show that the gap is rounding.
Rounding leaves a *cliff* in the sorted gaps between distinct times: some are tiny, and all the rest are far larger.
A cliff's *foot* is the largest gap below it, and its *height* is the ratio of the next gap to the foot. Times that are
truly small, bunched or merely numerous leave none, and are kept apart. A *run* is a set of consecutive distinct times
that are merged into one.

A difference of two float32 ages keeps the ages' absolute error, which is many times its own unit in the last place.
``float32_rounding_error`` estimates that error, and a low cliff is enough where its foot is within the known error.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfrail._runtime.decimals import FLOAT32_DIGITS, round_significant
from bayesfrail._types import Array
from bayesfrail.formula.evaluator import evaluate
from bayesfrail.formula.expressions import Expression
from bayesfrail.formula.parser import required_columns
from bayesfrail.io import columns
from bayesfrail.terms.formula import Formula

_CERTAIN_RTOL = 1e-13  # a relative gap that is always rounding: some hundred units in the last place
_MIN_CLIFF_HEIGHT = 8.0
_MIN_KNOWN_CLIFF_HEIGHT = 2.5  # for a cliff whose foot is within the known rounding error
_SUBTRACTION_ERROR = 1e-12  # what subtracting two ages or calendar years can leave in float64
_MAX_CHANCE = 1e-3  # the probability that continuously distributed times leave so high a cliff


def _is_whole(times: Array) -> Array:
    return times == np.floor(times)


def _is_short_decimal(times: Array) -> Array:
    """Return whether each time is a short decimal, as a person would write and rounding would hardly produce."""
    return np.abs(round_significant(times, FLOAT32_DIGITS) - times) <= _CERTAIN_RTOL * times


@dataclass(frozen=True)
class Precision:
    """The tolerances of a floating-point type: how far rounding can move a time.

    A follow-up time inherits the error of the ages or dates that it was subtracted from, so these are far above the
    machine's epsilon.
    """

    name: str
    rtol: float  # relative to the time itself
    rtol_of_latest: float  # relative to the latest time in the data
    storage_rtol: float  # the relative error from merely storing a time

    def tolerance(self, times: Array, latest: float) -> Array:
        return np.minimum(self.rtol * times, self.rtol_of_latest * latest)


# 1.5e-8 is R's tolerance, the square root of the machine's epsilon.
DOUBLE = Precision("float64", rtol=1.5e-8, rtol_of_latest=1.5e-8, storage_rtol=_CERTAIN_RTOL)
SINGLE = Precision("float32", rtol=1e-2, rtol_of_latest=1e-4, storage_rtol=2.4e-7)
EXACT = Precision("exact", rtol=0.0, rtol_of_latest=0.0, storage_rtol=0.0)
PRECISIONS = {precision.name: precision for precision in (DOUBLE, SINGLE, EXACT)}


def _cliff_feet(gaps: Array, close: Array, known_error: float) -> Iterator[float]:
    """Yield the foot of each cliff that has only ``close`` gaps beneath it, largest first."""
    min_true_gap = gaps[~close].min(initial=np.inf)
    ordered = np.sort(gaps[gaps <= min_true_gap])
    feet = ordered[:-1]
    heights = ordered[1:] / feet
    # For continuously distributed times, the gap after the k smallest is over h times the kth with probability h**-k.
    log_chances = -np.arange(1, len(ordered)) * np.log(heights)
    surprising = (heights >= _MIN_CLIFF_HEIGHT) & (log_chances <= np.log(_MAX_CHANCE))
    yield from feet[surprising | ((heights >= _MIN_KNOWN_CLIFF_HEIGHT) & (feet <= known_error))][::-1]


def _run_codes(tied: Array) -> Array:
    """Return the run of each distinct time, from 0, given whether each gap between them is ``tied``."""
    return np.append(0, np.cumsum(~tied))


def _run_bounds(runs: Array) -> tuple[Array, Array]:
    """Return the positions of the first and of the last time in each run."""
    first = np.flatnonzero(np.diff(runs, prepend=-1))
    return first, np.append(first[1:], len(runs)) - 1


def _find_runs(distinct: Array, precision: Precision, known_error: float) -> Array:
    """Return the run of each of the sorted ``distinct`` times, by the largest gap that can be taken for rounding."""
    gaps = np.diff(distinct)
    tolerance = np.maximum(precision.tolerance(distinct, distinct[-1]), known_error)
    if not (gaps <= tolerance[1:]).any():
        return np.arange(len(distinct))
    whole = _is_whole(distinct)
    close = (gaps <= tolerance[1:]) & ~(whole[1:] & whole[:-1])
    if close.all() and gaps.sum() <= max(_SUBTRACTION_ERROR, known_error):  # one time, so no true gap to make a cliff
        return _run_codes(close)
    certain = close & (gaps <= _CERTAIN_RTOL * distinct[1:])
    for foot in _cliff_feet(gaps, close, known_error):
        tied = gaps <= foot
        tied_times = np.append(distinct[1:][tied], distinct[:-1][tied])
        if precision == SINGLE and foot > known_error and _is_short_decimal(tied_times).all():
            continue  # such as 100.001, written to break a tie
        runs = _run_codes(tied | certain)
        first, last = _run_bounds(runs)
        # A longer run, or one with two whole numbers, is a bunch of true times.
        if (distinct[last] - distinct[first] <= tolerance[last]).all() and np.bincount(runs, whole).max() <= 1:
            return runs
    return _run_codes(certain)


def _representatives(distinct: Array, runs: Array) -> Array:
    """Return the member of each run that is nearest to a short decimal."""
    order = np.lexsort((np.abs(round_significant(distinct, FLOAT32_DIGITS - 1) - distinct), runs))
    return distinct[order[_run_bounds(runs)[0]]]


@dataclass(frozen=True)
class TieResolver:
    """The distinct times of some data, and how far rounding may have moved them.

    Attributes
    ----------
    times : ndarray
        The positive, finite times after merging, in order.
    rounding_error : float
        The widest spread that rounding is known to give a time, or was seen to.
    """

    times: Array
    rounding_error: float
    precision: Precision

    @np.errstate(over="ignore", invalid="ignore")
    def snap(self, query_times: Array) -> Array:
        """Return ``query_times``, each replaced by any time in the data that it equals but for rounding."""
        if self.precision == EXACT or not self.times.size:
            return query_times
        nearest = self.times[np.searchsorted((self.times[1:] + self.times[:-1]) / 2, query_times)]
        distance = np.abs(nearest - query_times)
        storage_error = np.maximum(self.precision.storage_rtol * nearest, _SUBTRACTION_ERROR)
        same = distance <= np.minimum(storage_error, self.precision.rtol * nearest)
        same |= distance <= np.minimum(2 * self.rounding_error, nearest / _MIN_CLIFF_HEIGHT)
        # A time that occurs once shows no rounding error. But a short decimal still matches a long one this near.
        min_gap = np.diff(self.times).min(initial=np.inf)
        near = distance <= np.minimum(self.precision.tolerance(nearest, self.times[-1]), _MAX_CHANCE * min_gap)
        near |= query_times.astype(np.float32) == nearest
        same |= near & _is_short_decimal(query_times) & ~_is_short_decimal(nearest)
        return np.where(same & ~(_is_whole(query_times) & _is_whole(nearest)), nearest, query_times)


def distinct_times(times: Mapping[str, Array]) -> Array:
    """Return the distinct positive, finite values of some arrays, in order."""
    ordered = np.sort(np.concatenate([[0.0], *times.values()]))
    return ordered[1:][(ordered[1:] > ordered[:-1]) & np.isfinite(ordered[1:])]


def merge_tied_times(times: Mapping[str, Array], float32_error: float | None) -> tuple[dict[str, Array], TieResolver]:
    """Return the arrays of times with one value for all that are equal but for rounding, and their ``TieResolver``.

    ``float32_error`` is None for float64. For float32 it is the spread that rounding is known to give a time, or 0.
    """
    merged = dict(times)
    distinct = distinct_times(times)
    passes = {DOUBLE: 0.0} if float32_error is None else {DOUBLE: 0.0, SINGLE: float32_error}
    rounding_error = float32_error or 0.0
    for precision, known_error in passes.items():
        if len(distinct) < 2:
            break
        runs = _find_runs(distinct, precision, known_error)
        if runs[-1] == len(distinct) - 1:  # each time is a run of its own
            continue
        first, last = _run_bounds(runs)
        rounding_error = max(rounding_error, float((distinct[last] - distinct[first]).max()))
        kept = _representatives(distinct, runs)
        for role, values in merged.items():
            position = np.minimum(np.searchsorted(distinct, values), len(distinct) - 1)
            merged[role] = np.where(distinct[position] == values, kept[runs[position]], values)
        distinct = kept
    return merged, TieResolver(distinct, rounding_error, DOUBLE if float32_error is None else SINGLE)


_FLOAT32_EPS = float(np.finfo(np.float32).eps)
_CANCELLATION_ULPS = 4  # an error of this many units in the last place shows that leading digits cancelled
_MAX_GRID_SPACING = 2.0**-11  # enough for a float32 calendar year; a coarser grid is of exact fractions, like halves


def _lowest_bits(values: Array) -> Array:
    """Return the largest power of two that divides each value, as a float32."""
    fractions, exponents = np.frexp(values.astype(np.float32))
    digits = np.ldexp(fractions, 24).astype(np.int64)
    return np.ldexp((digits & -digits).astype(float), exponents - 24)


def _rounding_steps(column: pd.Series) -> Array:
    """Return the spacing of the grid to which each value was rounded. A column of short decimals is exact: all 0."""
    values = np.nan_to_num(np.abs(column.to_numpy(float)), posinf=0)
    distinct = np.unique(values[values > 0])
    if (round_significant(distinct, FLOAT32_DIGITS - 2) == distinct).all():
        return np.zeros(len(values))
    # A column that is itself a difference lies on the coarser grid of what was subtracted.
    bits = _lowest_bits(distinct)
    grid = np.median(bits[bits <= _MAX_GRID_SPACING]) if np.median(bits) <= _MAX_GRID_SPACING else 0.0
    cancelled = np.median(bits / distinct) >= _CANCELLATION_ULPS * _FLOAT32_EPS
    return np.maximum(_FLOAT32_EPS * values, 2 * grid if cancelled else 0.0)


def _cancellation_error(expression: Expression, formula: Formula, frame: pd.DataFrame, names: list[str]) -> float:
    """Return the spread that cancellation gives the times of an expression, or 0 if there is none.

    It is twice the median error, found by moving each of the float32 columns ``names`` by one rounding step.
    """

    def times(table: pd.DataFrame) -> Array:
        return columns.to_float_array(evaluate(expression, table, formula.arithmetic), expression)

    unperturbed = times(frame)
    usable = np.isfinite(unperturbed) & (unperturbed > 0)
    errors = np.zeros(usable.sum())
    for name in names:
        perturbed = frame.copy(deep=False)
        perturbed[name] = frame[name] + _rounding_steps(frame[name])
        errors += np.abs(times(perturbed)[usable] - unperturbed[usable])
    # A step across a threshold, as in np.round(time), says nothing of the usual error.
    if not errors.size or not np.median(errors / unperturbed[usable]) >= _CANCELLATION_ULPS * _FLOAT32_EPS:
        return 0.0
    return 2 * float(np.median(errors))


def float32_rounding_error(formula: Formula, frame: pd.DataFrame, source: pd.DataFrame) -> float | None:
    """Return the spread that cancellation gives equal times: 0 if there is none, and None if no column is float32."""
    expressions = formula.time_expressions().values()
    names = [
        name
        for name in required_columns(expressions, frame.columns)
        if columns.is_float32(columns.find_column(source, name))
    ]
    if not names:
        return None
    return max(_cancellation_error(expression, formula, frame, names) for expression in expressions)
