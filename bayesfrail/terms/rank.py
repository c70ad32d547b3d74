"""Finding covariates and group terms that say nothing new."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from bayesfrail._types import Array
from bayesfrail.errors import DataError
from bayesfrail.formula.extensions import CURE
from bayesfrail.terms.group_specific import INTERCEPT, GroupDesignRows, GroupTerm
from bayesfrail.terms.predictor_targets import DesignColumn, strip_period_suffix

_ROUNDING = 1e-14  # a covariate whose range is less than this share of its value is constant
_CLEARLY_INDEPENDENT = 1e-8  # an eigenvalue of the correlations, above which no closer look is needed
MIN_UNEXPLAINED_SHARE = 1e-6  # the share of a covariate's sd that others must leave, for it to count as a new one
_INVOLVED = 1e-4  # the standardised coefficient from which a covariate is named as explaining another


class _EncodedRows(Protocol):
    """The members of ``design.DesignRows`` that the checks read. That module imports this one."""

    @property
    def X(self) -> Array: ...

    @property
    def stratum(self) -> Array: ...

    @property
    def required_groups(self) -> GroupDesignRows: ...


def within_strata(X: Array, stratum: Array) -> Array:
    """Covariates by rows, less their means in each stratum."""
    counts = np.maximum(np.bincount(stratum), 1)
    means = [(np.bincount(stratum, x) / counts)[stratum] for x in X]
    return X - np.reshape(means, X.shape)


def check_rank(X: Array, stratum: Array, names: list[str]) -> None:
    """Refuse a covariate that the baselines and the covariates before it determine."""
    if not names:
        return
    for name, x in zip(names, X):
        if np.ptp(x) <= _ROUNDING * abs(x[0]):
            raise DataError(f"Covariate '{name}' is constant: it is {x[0]:g} in every row. Drop it from the formula.")

    centred = X - X.mean(axis=1, keepdims=True)
    centred /= np.sqrt(np.einsum("ij,ij->i", centred, centred))[:, None]
    stratified = stratum.any()
    if stratified:
        centred = within_strata(centred, stratum)
    if np.linalg.eigvalsh(centred @ centred.T).min() > _CLEARLY_INDEPENDENT:
        return

    R = np.zeros((len(names), len(names)))
    R[: len(stratum)] = np.linalg.qr(centred.T, mode="r")
    explained = np.flatnonzero(np.abs(np.diag(R)) < MIN_UNEXPLAINED_SHARE)
    if not explained.size:
        return
    k = explained[0]
    shares = np.abs(np.linalg.solve(R[:k, :k], R[:k, k]))
    others = [repr(names[j]) for j in np.flatnonzero(shares > _INVOLVED)] or ["the strata"]
    remedy = "Drop one of them from the formula."
    if stratified and any(":" in name for name in names):
        remedy += " For an effect in each stratum, write x * strata(g)."
    raise DataError(f"Covariate '{names[k]}' is collinear with {', '.join(others)}. {remedy}")


def check_predictor_ranks(rows: _EncodedRows, columns: Sequence[DesignColumn]) -> None:
    """The same for each predictor. A changing effect counts once among the steady ones. The cure has no strata."""
    for parameter in dict.fromkeys(column.target.parameter for column in columns):
        own = [k for k, (term, aim) in enumerate(columns) if term and aim.parameter == parameter and not aim.start]
        names = [columns[k].term for k in own]
        names = [
            f"tve({strip_period_suffix(name)})" if columns[k].target.is_period else name for k, name in zip(own, names)
        ]
        X = rows.X if len(own) == len(columns) else rows.X[own]
        check_rank(X, rows.stratum * (parameter != CURE), names)


def unexplained_shares(values: Array, X: Array, stratum: Array) -> Array:
    """For each of some ``values`` by rows, the share of its sd that the covariates ``X`` and the strata leave."""
    wanted = within_strata(values, stratum)
    basis, _ = np.linalg.qr(within_strata(X, stratum).T)
    residuals = wanted - wanted @ basis @ basis.T
    return np.sqrt(np.mean(residuals**2, axis=1)) / values.std(axis=1)


@np.errstate(invalid="ignore", divide="ignore")  # a grouping with one level is refused elsewhere
def has_effect_by_group(rows: _EncodedRows, group: Array, multipliers: Array) -> Array:
    """Return whether the covariates and strata already give each group its own coefficient of each multiplier.

    ``group`` is ``(n_rows,)``, ``multipliers`` is ``(n_effects, n_rows)``, and the result is ``(n_effects,)``. If the
    covariates and strata can make up for one arbitrary set of effects, they can for all.
    """
    n_groups = group.max() + 1
    if n_groups > len(rows.X) + rows.stratum.max() + 1:
        return np.zeros(len(multipliers), bool)
    arbitrary = np.random.default_rng(0).standard_normal(n_groups)[group]
    return unexplained_shares(arbitrary * multipliers, rows.X, rows.stratum) < MIN_UNEXPLAINED_SHARE


def check_group_rank(rows: _EncodedRows, terms: Sequence[GroupTerm]) -> None:
    """Refuse an effect that the rest of the formula already gives to each level. Its ``sd`` would seem to be 0."""
    for term in terms:
        repeated = has_effect_by_group(
            rows, rows.required_groups.level_codes(term), rows.required_groups.covariates[term.effect_columns]
        )
        for effect, is_repeated in zip(term.effects, repeated):
            if not is_repeated:
                continue
            own = "an intercept" if effect == INTERCEPT else f"a slope of '{effect}'"
            raise DataError(
                f"The covariates or strata already give each level of '{term.grouping}' {own} of its own, so the data "
                f"cannot tell the sd of {term}. Keep one of the two; for slopes alone, write (0 + x | g)."
            )
