"""Times that are equal but for rounding, such as ``0.4 - 0.1`` and ``0.3``.

Two times are merged if they are as close as R's survival package asks, *and* the data show that the gap is rounding.
Rounding leaves a cliff in the sorted gaps between distinct times: some are tiny, and all the rest are far larger.
Times that are truly small, bunched or merely numerous leave none, and are kept apart. Where the size of the errors is
known, as it is for a difference of float32 ages, a low cliff at that size is enough.

How large the rounding errors are in times that were made from float32 columns.

A difference of two ages keeps the ages' absolute error, which is many times its own last place.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfrail._runtime.decimals import FLOAT32_DIGITS, round_significant
from bayesfrail._types import Array
from bayesfrail.formula.evaluator import evaluate
from bayesfrail.formula.expressions import Expression
from bayesfrail.formula.parser import Formula, required_columns
from bayesfrail.io import columns

_SURE = 1e-13  # a relative gap that is rounding whatever the other gaps: some hundred units in the last place
_LEAST_CLIFF = 8.0  # the ratio of the gaps on its two sides
_LEAST_EXPECTED_CLIFF = 2.5
_ORIGIN_ERROR = 1e-12  # what subtracting two ages or calendar years can leave in float64
_CHANCE = 1e-3  # that the times of a continuous law leave a cliff so high


def _is_whole(times: Array) -> Array:
    return times == np.floor(times)


def _is_typed(times: Array) -> Array:
    """Whether each is a short decimal, as a person would write it and a rounding error would hardly be."""
    return np.abs(round_significant(times, FLOAT32_DIGITS) - times) <= _SURE * times


@dataclass(frozen=True)
class Precision:
    """How far rounding can move a time, relative to itself and to the latest time.

    A follow-up time inherits the error of the ages or dates that it was subtracted from, so these are far above the
    machine's epsilon.
    """

    name: str
    of_own: float
    of_latest: float
    last_place: float  # what storing a time can do to it, relatively

    def reach(self, times: Array, latest: float) -> Array:
        return np.minimum(self.of_own * times, self.of_latest * latest)


DOUBLE = Precision(
    "float64", of_own=1.5e-8, of_latest=1.5e-8, last_place=_SURE
)  # the first is R's, the root of epsilon
SINGLE = Precision("float32", of_own=1e-2, of_latest=1e-4, last_place=2.4e-7)
EXACT = Precision("exact", of_own=0.0, of_latest=0.0, last_place=0.0)
PRECISIONS = {precision.name: precision for precision in (DOUBLE, SINGLE, EXACT)}


def _cliffs(gaps: Array, close: Array, expected: float) -> Iterator[float]:
    """The gap at the foot of each cliff that has only ``close`` gaps beneath it, largest first."""
    least_true_gap = gaps[~close].min(initial=np.inf)
    ordered = np.sort(gaps[gaps <= least_true_gap])
    feet = ordered[:-1]
    heights = ordered[1:] / feet
    # Between the times of a continuous law, the gap after the k smallest is h times the last with probability h**-k.
    log_chances = -np.arange(1, len(ordered)) * np.log(heights)
    surprising = (heights >= _LEAST_CLIFF) & (log_chances <= np.log(_CHANCE))
    yield from feet[surprising | ((heights >= _LEAST_EXPECTED_CLIFF) & (feet <= expected))][::-1]


def _runs(tied: Array) -> Array:
    """The number of each distinct time's run, given whether it is tied to the one before."""
    return np.append(0, np.cumsum(~tied))


def _ends(runs: Array) -> tuple[Array, Array]:
    first = np.flatnonzero(np.diff(runs, prepend=-1))
    return first, np.append(first[1:], len(runs)) - 1


def _find_runs(distinct: Array, precision: Precision, expected: float) -> Array:
    gaps = np.diff(distinct)
    reach = np.maximum(precision.reach(distinct, distinct[-1]), expected)
    if not (gaps <= reach[1:]).any():
        return np.arange(len(distinct))
    whole = _is_whole(distinct)
    close = (gaps <= reach[1:]) & ~(whole[1:] & whole[:-1])
    if close.all() and gaps.sum() <= max(_ORIGIN_ERROR, expected):  # one time, so no true gap to make a cliff
        return _runs(close)
    sure = close & (gaps <= _SURE * distinct[1:])
    for foot in _cliffs(gaps, close, expected):
        tied = gaps <= foot
        touched = np.append(distinct[1:][tied], distinct[:-1][tied])
        if precision == SINGLE and foot > expected and _is_typed(touched).all():
            continue  # such as 100.001, written to break a tie
        runs = _runs(tied | sure)
        first, last = _ends(runs)
        # A longer run, or one with two whole numbers, is a bunch of true times.
        if (distinct[last] - distinct[first] <= reach[last]).all() and np.bincount(runs, whole).max() <= 1:
            return runs
    return _runs(sure)


def _representatives(distinct: Array, runs: Array) -> Array:
    """For each run, its member nearest to a short decimal."""
    order = np.lexsort((np.abs(round_significant(distinct, FLOAT32_DIGITS - 1) - distinct), runs))
    return distinct[order[_ends(runs)[0]]]


@dataclass(frozen=True)
class TieResolver:
    """The distinct times of some data, and how far rounding may have moved them.

    Attributes
    ----------
    noise : float
        The widest spread that rounding is known to give a time, or was seen to.
    """

    times: Array
    rounding_error: float
    precision: Precision

    @np.errstate(over="ignore", invalid="ignore")
    def snap(self, asked: Array) -> Array:
        """Each time asked for, or the time in the data that it equals but for rounding."""
        if self.precision == EXACT or not self.times.size:
            return asked
        nearest = self.times[np.searchsorted((self.times[1:] + self.times[:-1]) / 2, asked)]
        distance = np.abs(nearest - asked)
        stored = np.maximum(self.precision.last_place * nearest, _ORIGIN_ERROR)
        same = distance <= np.minimum(stored, self.precision.of_own * nearest)
        same |= distance <= np.minimum(2 * self.rounding_error, nearest / _LEAST_CLIFF)
        # A time that occurs once shows no noise. But a short decimal still means a long one that is this near.
        least_gap = np.diff(self.times).min(initial=np.inf)
        near = distance <= np.minimum(self.precision.reach(nearest, self.times[-1]), _CHANCE * least_gap)
        near |= asked.astype(np.float32) == nearest
        same |= near & _is_typed(asked) & ~_is_typed(nearest)
        return np.where(same & ~(_is_whole(asked) & _is_whole(nearest)), nearest, asked)


def distinct_times(times: Mapping[str, Array]) -> Array:
    """The positive, finite values of some arrays, in order."""
    ordered = np.sort(np.concatenate([[0.0], *times.values()]))
    return ordered[1:][(ordered[1:] > ordered[:-1]) & np.isfinite(ordered[1:])]


def merge_tied_times(times: Mapping[str, Array], single_noise: float | None) -> tuple[dict[str, Array], TieResolver]:
    """Some arrays of times with one value for all that are equal but for rounding, and the clock that they share.

    ``single_noise`` is None for float64. For float32 it is the spread that rounding is known to give a time, or 0.
    """
    merged = dict(times)
    distinct = distinct_times(times)
    passes = {DOUBLE: 0.0} if single_noise is None else {DOUBLE: 0.0, SINGLE: single_noise}
    noise = single_noise or 0.0
    for precision, expected in passes.items():
        if len(distinct) < 2:
            break
        runs = _find_runs(distinct, precision, expected)
        if runs[-1] == len(distinct) - 1:  # each time is a run of its own
            continue
        first, last = _ends(runs)
        noise = max(noise, float((distinct[last] - distinct[first]).max()))
        kept = _representatives(distinct, runs)
        for role, values in merged.items():
            place = np.minimum(np.searchsorted(distinct, values), len(distinct) - 1)
            merged[role] = np.where(distinct[place] == values, kept[runs[place]], values)
        distinct = kept
    return merged, TieResolver(distinct, noise, DOUBLE if single_noise is None else SINGLE)


_EPSILON = float(np.finfo(np.float32).eps)
_CANCELLED = 4  # an error of so many last places shows that a subtraction has cancelled leading digits
_COARSEST = 2.0**-11  # of the last place of a calendar year; a coarser grid is one of exact fractions, such as halves


def _lowest_bits(values: Array) -> Array:
    """The largest power of two that divides each."""
    fractions, exponents = np.frexp(values.astype(np.float32))
    digits = np.ldexp(fractions, 24).astype(np.int64)
    return np.ldexp((digits & -digits).astype(float), exponents - 24)


def _steps(column: pd.Series) -> Array:
    """How far apart the values were that each row's could be rounded to. Short decimals are exact, and get 0."""
    values = np.nan_to_num(np.abs(column.to_numpy(float)), posinf=0)
    distinct = np.unique(values[values > 0])
    if (round_significant(distinct, FLOAT32_DIGITS - 2) == distinct).all():
        return np.zeros(len(values))
    # A column that is itself a difference lies on the coarser grid of what was subtracted.
    bits = _lowest_bits(distinct)
    grid = np.median(bits[bits <= _COARSEST]) if np.median(bits) <= _COARSEST else 0.0
    cancelled = np.median(bits / distinct) >= _CANCELLED * _EPSILON
    return np.maximum(_EPSILON * values, 2 * grid if cancelled else 0.0)


def _noise(part: Expression, formula: Formula, frame: pd.DataFrame, names: list[str]) -> float:
    def times(table: pd.DataFrame) -> Array:
        return columns.to_float_array(evaluate(part, table, formula.arithmetic), part)

    exact = times(frame)
    usable = np.isfinite(exact) & (exact > 0)
    errors = np.zeros(usable.sum())
    for name in names:
        moved = frame.copy(deep=False)
        moved[name] = frame[name] + _steps(frame[name])
        errors += np.abs(times(moved)[usable] - exact[usable])
    # A step across a threshold, as in np.round(time), says nothing of the usual error.
    if not errors.size or not np.median(errors / exact[usable]) >= _CANCELLED * _EPSILON:
        return 0.0
    return 2 * float(np.median(errors))


def float32_rounding_error(formula: Formula, frame: pd.DataFrame, source: pd.DataFrame) -> float | None:
    """The spread that cancelling gives equal times: 0 if there was none, and None if no column was float32."""
    parts = formula.time_expressions().values()
    names = [
        name for name in required_columns(parts, frame.columns) if columns.is_float32(columns.find_column(source, name))
    ]
    if not names:
        return None
    return max(_noise(part, formula, frame, names) for part in parts)
