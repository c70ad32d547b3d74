"""Martingale and deviance residuals, and sums of residuals over groups of rows.

A row's *expected events* are its cumulative hazard while at risk, times its cluster's mean frailty given the data.
A *parameter set* is one posterior draw, or the one maximum-likelihood estimate.
"""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from scipy import special

from bayesfrail._types import Array
from bayesfrail.data.survival import SurvivalData
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.results.hazards.base import Hazard


def mean_over_sets(hazards: Iterable[Hazard], quantity: Callable[[Hazard], Array]) -> Array:
    """Average a ``quantity``, ``(n_sets, n)``, over the parameter sets of ``hazards``, which each hold a batch."""
    sums, counts = 0.0, 0
    for values in map(quantity, hazards):
        sums, counts = sums + values.sum(axis=0), counts + len(values)
    return np.asarray(sums) / counts


def _finite_mean_frailties(hazard: Hazard, event: str | None) -> Array:
    """Return ``Hazard.mean_frailties``, with 1 for a stable frailty that has no mean as it was never at risk."""
    frailties = hazard.mean_frailties(event)
    return np.where(np.isinf(frailties), 1.0, frailties)


def expected_events(hazard: Hazard, event: str | None) -> Array:
    """Return each fitted row's expected events by the fitted baseline, ``(n_sets, n_rows)``."""
    of_event = hazard.single_event_hazard(event)
    data = of_event.model.data
    cumhaz = of_event.cumhaz_at_row_times(data.rows, data.response.time)
    if data.response.start is not None:
        cumhaz = cumhaz - of_event.cumhaz_at_row_times(data.rows, data.response.start)
    return cumhaz * _finite_mean_frailties(hazard, event)


def random_offsets(hazard: Hazard, event: str | None) -> Array:
    """Return each fitted row's group effects plus the log of its mean frailty, ``(n_sets, n_rows)``."""
    of_event = hazard.single_event_hazard(event)
    model = of_event.model
    group_effects = model.groups.predictor_contribution(of_event.parameters.groups, model.data.rows)
    return group_effects + np.log(np.maximum(_finite_mean_frailties(hazard, event), TINY))


def sum_rows_by(data: SurvivalData, table: pd.DataFrame, by: str | None) -> pd.DataFrame:
    """Sum a table of the fitted rows over each value of the column ``by``, times any frequency weights."""
    if by is None:
        return table
    codes, labels = data.factorize_column(by)
    return sum_by_code(table.mul(data.weights.frequencies, axis=0), codes, labels.rename(by))


def sum_by_code(table: pd.DataFrame, codes: Array, labels: pd.Index) -> pd.DataFrame:
    """Sum the rows of ``table`` that have the same position in ``labels``. ``codes`` is ``(n_rows,)``."""
    return pd.DataFrame({name: np.bincount(codes, table[name], len(labels)) for name in table}, labels)


def event_residuals(data: SurvivalData, expected_by_row: Array, kind: str, by: str | None) -> pd.Series:
    """Return the martingale or the deviance residual of each row, or of each value of the column ``by``.

    With ``d`` events where ``e`` are expected, they are ``d - e`` and the signed root of ``2 (d log(d / e) - d + e)``.
    """
    by_row = pd.DataFrame(
        {"observed": data.response.has_event, "expected": expected_by_row}, data.frame.index, dtype=float
    )
    counts = sum_rows_by(data, by_row, by)
    observed, expected = counts.to_numpy().T
    residuals = observed - expected
    if kind == "deviance":
        half_deviance = special.kl_div(observed, np.maximum(expected, 0))
        residuals = np.sign(residuals) * np.sqrt(2 * np.maximum(half_deviance, 0))
    return pd.Series(residuals, counts.index, name=kind)
