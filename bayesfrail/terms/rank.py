"""Refusing covariates that are constant or collinear with the rest of the design.

Throughout, ``X`` is ``(n_columns, n_rows)``, and ``stratum`` is ``(n_rows,)`` codes from 0.
"""

from collections.abc import Sequence

import numpy as np

from bayesfrail._types import Array
from bayesfrail.errors import DataError
from bayesfrail.formula.extensions import CURE
from bayesfrail.terms.predictor_targets import DesignColumn, strip_period_suffix

_CONSTANT_TOLERANCE = 1e-14  # a covariate whose range is less than this share of its value is constant
_SAFE_EIGENVALUE = 1e-8  # if every eigenvalue of the correlations is larger, no QR decomposition is needed
MIN_UNEXPLAINED_SHARE = 1e-6  # the share of a covariate's sd that others must leave, for it to count as a new one
_MIN_NAMED_COEFFICIENT = 1e-4  # the standardised coefficient from which a covariate is named as explaining another


def within_strata(X: Array, stratum: Array) -> Array:
    """Return the covariates less their means in each stratum."""
    counts = np.maximum(np.bincount(stratum), 1)
    means = [(np.bincount(stratum, x) / counts)[stratum] for x in X]
    return X - np.reshape(means, X.shape)


def check_rank(X: Array, stratum: Array, names: list[str]) -> None:
    """Refuse a covariate that is a linear combination of the strata's intercepts and the covariates before it."""
    if not names:
        return
    for name, x in zip(names, X):
        if np.ptp(x) <= _CONSTANT_TOLERANCE * abs(x[0]):
            raise DataError(f"Covariate '{name}' is constant: it is {x[0]:g} in every row. Drop it from the formula.")

    centred = X - X.mean(axis=1, keepdims=True)
    centred /= np.sqrt(np.einsum("ij,ij->i", centred, centred))[:, None]
    stratified = stratum.any()
    if stratified:
        centred = within_strata(centred, stratum)
    if np.linalg.eigvalsh(centred @ centred.T).min() > _SAFE_EIGENVALUE:
        return

    R = np.zeros((len(names), len(names)))
    R[: len(stratum)] = np.linalg.qr(centred.T, mode="r")
    explained = np.flatnonzero(np.abs(np.diag(R)) < MIN_UNEXPLAINED_SHARE)
    if not explained.size:
        return
    k = explained[0]
    coefficients = np.abs(np.linalg.solve(R[:k, :k], R[:k, k]))
    others = [repr(names[j]) for j in np.flatnonzero(coefficients > _MIN_NAMED_COEFFICIENT)] or ["the strata"]
    remedy = "Drop one of them from the formula."
    if stratified and any(":" in name for name in names):
        remedy += " For an effect in each stratum, write x * strata(g)."
    raise DataError(f"Covariate '{names[k]}' is collinear with {', '.join(others)}. {remedy}")


def check_predictor_ranks(X: Array, stratum: Array, columns: Sequence[DesignColumn]) -> None:
    """Check the rank of each predictor's columns.

    A time-varying effect counts once, among the main predictor's columns. The cure's predictor has no strata.
    """
    for parameter in dict.fromkeys(column.target.parameter for column in columns):
        positions = [
            k for k, (term, target) in enumerate(columns) if term and target.parameter == parameter and not target.start
        ]
        names = [columns[k].term for k in positions]
        names = [
            f"tve({strip_period_suffix(name)})" if columns[k].target.is_period else name
            for k, name in zip(positions, names)
        ]
        check_rank(X if len(positions) == len(columns) else X[positions], stratum * (parameter != CURE), names)


def unexplained_shares(values: Array, X: Array, stratum: Array) -> Array:
    """Return the share of each variable's sd that is left after regression on ``X`` and the strata.

    ``values`` is ``(n_variables, n_rows)``, and the result ``(n_variables,)``.
    """
    centred = within_strata(values, stratum)
    basis, _ = np.linalg.qr(within_strata(X, stratum).T)
    residuals = centred - centred @ basis @ basis.T
    return np.sqrt(np.mean(residuals**2, axis=1)) / values.std(axis=1)


@np.errstate(invalid="ignore", divide="ignore")  # a grouping with one level is refused elsewhere
def has_effect_by_group(X: Array, stratum: Array, group: Array, multipliers: Array) -> Array:
    """Return whether the covariates and strata already give each group its own coefficient of each multiplier.

    ``group`` is ``(n_rows,)``, ``multipliers`` is ``(n_effects, n_rows)``, and the result is ``(n_effects,)``. If the
    covariates and strata can make up for one arbitrary set of effects, they can for all.
    """
    n_groups = group.max() + 1
    if n_groups > len(X) + stratum.max() + 1:
        return np.zeros(len(multipliers), bool)
    arbitrary = np.random.default_rng(0).standard_normal(n_groups)[group]
    return unexplained_shares(arbitrary * multipliers, X, stratum) < MIN_UNEXPLAINED_SHARE
