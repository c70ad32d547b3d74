"""How large the rounding errors are in times that were made from float32 columns.

A difference of two ages keeps the ages' absolute error, which is many times its own last place.
"""

import numpy as np
import pandas as pd

from bayesfrail._runtime.decimals import FLOAT32_DIGITS, rounded
from bayesfrail._types import Array
from bayesfrail.formula.evaluator import evaluate
from bayesfrail.formula.expressions import Expression
from bayesfrail.formula.parser import Formula, variables
from bayesfrail.io import columns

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
    if (rounded(distinct, FLOAT32_DIGITS - 2) == distinct).all():
        return np.zeros(len(values))
    # A column that is itself a difference lies on the coarser grid of what was subtracted.
    bits = _lowest_bits(distinct)
    grid = np.median(bits[bits <= _COARSEST]) if np.median(bits) <= _COARSEST else 0.0
    cancelled = np.median(bits / distinct) >= _CANCELLED * _EPSILON
    return np.maximum(_EPSILON * values, 2 * grid if cancelled else 0.0)


def _noise(part: Expression, formula: Formula, frame: pd.DataFrame, names: list[str]) -> float:
    def times(table: pd.DataFrame) -> Array:
        return columns.numbers(evaluate(part, table, formula.arithmetic), part)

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


def noise_in_times(formula: Formula, frame: pd.DataFrame, source: pd.DataFrame) -> float | None:
    """The spread that cancelling gives equal times: 0 if there was none, and None if no column was float32."""
    parts = formula.times().values()
    names = [name for name in variables(parts, frame.columns) if columns.is_float32(columns.find_column(source, name))]
    if not names:
        return None
    return max(_noise(part, formula, frame, names) for part in parts)
