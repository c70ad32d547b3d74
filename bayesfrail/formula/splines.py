"""Regression splines in a formula: the natural cubic spline ``ns()``, and short labels for any spline's columns."""

import re
from collections.abc import Collection, Iterable

import numpy as np
from formulaic.materializers.types import FactorValues
from formulaic.utils.stateful_transforms import stateful_transform
from numpy.typing import ArrayLike

from bayesfrail._types import Array
from bayesfrail.errors import check_count
from bayesfrail.formula.expressions import QUOTED_PATTERN
from bayesfrail.io.columns import format_values

SPLINE_FUNCTIONS = ("bs", "cc", "cr", "cs", "ns")

_DEGREE = 3
_INWARD_SHARE = 1 / 8  # of the way to the next knot, by which a quantile is moved off a boundary knot, as in R
_CALL = re.compile(r"(?<![\w.])(\w+)\((?!\w+=[^=])")  # whose first argument has no keyword
_TOKEN = re.compile(rf"{QUOTED_PATTERN.pattern}|[()\[\],]")


def _boundary_knots(x: Array, given: ArrayLike | None) -> Array:
    """Return the two boundary knots, which by default are the ends of the range of ``x``."""
    if given is None:
        if not x.size or x.min() == x.max():
            raise ValueError("its covariate does not vary. Drop the term")
        return np.array([x.min(), x.max()])
    boundary = np.sort(np.ravel(given).astype(float))
    if len(boundary) != 2 or not 0 < np.ptp(boundary) < np.inf:
        raise ValueError("boundary_knots must be two different finite numbers, such as [30, 80]")
    return boundary


def _quantile_knots(x: Array, count: int, boundary: Array) -> Array:
    """Return ``count`` inner knots, at evenly spaced quantiles of the values of ``x`` within the boundary knots."""
    low, high = boundary
    within = x[(x >= low) & (x <= high)]
    if not within.size:
        raise ValueError("no value lies between the boundary knots. Widen them, or give knots=")
    if (n_distinct := len(np.unique(x))) < count + 2:
        raise ValueError(f"its covariate has only {n_distinct} distinct values. Lower df, or make it a factor with C()")
    knots = np.quantile(within, np.linspace(0, 1, count + 2)[1:-1])
    knots[knots == low] += _INWARD_SHARE * (knots[knots > low].min(initial=high) - low)
    knots[knots == high] -= _INWARD_SHARE * (high - knots[knots < high].max(initial=low))
    return knots


def _inner_knots(x: Array, df: int | None, given: ArrayLike | None, intercept: bool, boundary: Array) -> Array:
    """Return the sorted inner knots: those given, or else as many quantiles as ``df`` asks for."""
    n_linear = 2 if intercept else 1
    count = 0 if df is None else check_count("df", df, minimum=n_linear) - n_linear
    knots = _quantile_knots(x, count, boundary) if given is None else np.sort(np.ravel(given).astype(float))
    if df is not None and len(knots) != count:
        raise ValueError(f"these knots make df={len(knots) + n_linear}. Give either df or knots")
    low, high = boundary
    if not ((knots > low) & (knots < high)).all():
        raise ValueError(
            f"knots are values of the covariate between the boundary knots, {low:g} and {high:g}. For a number of "
            "columns, give df="
        )
    if (knots[_DEGREE:] == knots[:-_DEGREE]).any():
        raise ValueError(
            f"so many of its knots are tied, at {format_values(np.unique(knots[1:][np.diff(knots) == 0]))}, that the "
            "curve would jump. Lower df, or give distinct knots="
        )
    return knots


def _natural_basis(x: Array, knots: Array, boundary: Array, intercept: bool) -> Array:
    """Return a basis, ``(n_rows, n_columns)``, of the cubic splines that are linear beyond the boundary knots.

    The combinations of B-splines with no curvature at either boundary knot are the null space of their second
    derivatives there, and a complete QR decomposition gives a basis of that.
    """
    from scipy.interpolate import BSpline

    padded = np.pad([boundary[0], *knots, boundary[1]], _DEGREE, mode="edge")
    b_splines = np.eye(len(knots) + _DEGREE + 1)[:, 0 if intercept else 1 :]
    q, _ = np.linalg.qr(BSpline(padded, b_splines, _DEGREE)(boundary, nu=2).T, mode="complete")
    natural = BSpline(padded, b_splines @ q[:, 2:], _DEGREE)
    nearest = np.clip(x, *boundary)
    return natural(nearest) + (x - nearest)[:, None] * natural(nearest, nu=1)


@stateful_transform
def ns(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    intercept: bool = False,
    boundary_knots: ArrayLike | None = None,
    *,
    _state: dict[str, list[float]],
) -> FactorValues:
    """Return the columns of a natural cubic spline, numbered from 1, with the arguments and the basis of R's ``ns``.

    The first call, on the fitted rows, puts the knots in ``_state``. With ``intercept`` the columns span a constant, so
    the last is left out wherever the model has that constant already.
    """
    values = np.asarray(x, float)
    if intercept not in (True, False):
        raise ValueError("intercept must be True or False")
    if not _state:
        finite = values[np.isfinite(values)]  # the other rows are refused by name, once they are encoded
        boundary = _boundary_knots(finite, boundary_knots)
        inner = _inner_knots(finite, df, knots, intercept, boundary)
        _state.update(knots=inner.tolist(), boundary_knots=boundary.tolist())
    basis = _natural_basis(values, np.array(_state["knots"]), np.array(_state["boundary_knots"]), intercept)
    columns = dict(enumerate(basis.T, start=1))
    return FactorValues(
        columns, kind="numerical", spans_intercept=intercept, drop_field=len(columns), format="{name}[{field}]"
    )


def shorten(label: str, functions: Collection[str] = SPLINE_FUNCTIONS) -> str:
    """Return a label in which each call of ``functions`` keeps only its first argument, as in ``beta[bs(age)[1]]``."""
    for call in reversed([call for call in _CALL.finditer(label) if call[1] in functions]):
        depth = 0
        commas = []
        for token in _TOKEN.finditer(label, call.end()):
            depth += {"(": 1, "[": 1, ")": -1, "]": -1}.get(token[0], 0)
            if token[0] == "," and depth == 0:
                commas.append(token.start())
            elif depth < 0:
                label = label[: min([*commas, token.start()])] + label[token.start() :]
                break
    return label


def short_labels(labels: Iterable[str], functions: Collection[str] = SPLINE_FUNCTIONS) -> dict[str, str]:
    """Map each label to its short form or, if two short forms would be the same, to itself."""
    short = {label: shorten(label, functions) for label in labels}
    return short if len(set(short.values())) == len(short) else {label: label for label in short}
