"""Martingale and deviance residuals, and sums of residuals over groups of rows.

A row's *expected events* are its cumulative hazard while at risk, times its cluster's mean frailty given the data.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesfrail._types import Array
from bayesfrail.data.survival import SurvivalData
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.model.model import Model
from bayesfrail.results.hazards.base import Hazard


class FittedRows(NamedTuple):
    """What a fit says of one event's rows, at the estimate or averaged over the posterior.

    Attributes
    ----------
    model : Model
        The model of that event alone.
    beta : array, ``(n_coefficients,)``
    expected_events : array, ``(n_rows,)``
        By the fitted baseline, which does not allow for Efron's rule.
    random_offset : array, ``(n_rows,)``
        The group effects plus the log of the mean frailty, which counts as 0 for a row that is cured.
    is_efron : bool
        Whether ties follow Efron's rule.
    """

    model: Model
    beta: Array
    expected_events: Array
    random_offset: Array
    is_efron: bool

    @classmethod
    def from_hazards(cls, hazards: Iterable[Hazard], event: str | None, is_efron: bool) -> "FittedRows":
        """Average over the parameter sets of all the ``hazards``, each of which holds a batch of them."""
        n_sets = 0
        totals: list[Array | float] = [0.0, 0.0, 0.0]
        for hazard in hazards:
            of_event = hazard.single_event_hazard(event)
            model, parameters = of_event.model, of_event.parameters
            frailties = hazard.mean_frailties(event)
            frailties[np.isinf(frailties)] = 1.0  # a stable frailty has no mean if its cluster was never at risk
            group_effects = model.groups.predictor_contribution(parameters.groups, model.data.rows)
            offset = group_effects + np.log(np.maximum(frailties, TINY))
            by_set = parameters.beta, frailties * _cumhaz_while_at_risk(of_event), offset
            totals = [total + values.sum(axis=0) for total, values in zip(totals, by_set)]
            n_sets += len(parameters)
        beta, expected_events, random_offset = (np.asarray(total) / n_sets for total in totals)
        return cls(model, beta, expected_events, random_offset, is_efron)


def _cumhaz_while_at_risk(hazard: Hazard) -> Array:
    """Return each fitted row's cumulative hazard at frailty 1 from its entry to its exit, ``(n_sets, n_rows)``."""
    data = hazard.model.data
    cumhaz = hazard.cumhaz_at_row_times(data.rows, data.response.time)
    if data.response.start is None:
        return cumhaz
    return cumhaz - hazard.cumhaz_at_row_times(data.rows, data.response.start)


def sum_rows_by(data: SurvivalData, table: pd.DataFrame, by: str | None) -> pd.DataFrame:
    """Sum a table of the fitted rows over each value of the column ``by``, with every copy of a counted row."""
    if by is None:
        return table
    codes, labels = data.factorize_column(by)
    return sum_by_code(table.mul(data.weights.frequencies, axis=0), codes, labels.rename(by))


def sum_by_code(table: pd.DataFrame, codes: Array, labels: pd.Index) -> pd.DataFrame:
    """Sum the rows of ``table`` that have the same position in ``labels``. ``codes`` is ``(n_rows,)``."""
    return pd.DataFrame({name: np.bincount(codes, table[name], len(labels)) for name in table}, labels)


def event_residuals(data: SurvivalData, expected_events: Array, kind: str, by: str | None) -> pd.Series:
    """Return the martingale or the deviance residual of each row, or of each value of the column ``by``.

    With ``d`` events where ``e`` are expected, they are ``d - e`` and the signed root of ``2 (d log(d / e) - d + e)``.
    """
    by_row = pd.DataFrame(
        {"observed": data.response.has_event, "expected": expected_events}, data.frame.index, dtype=float
    )
    counts = sum_rows_by(data, by_row, by)
    observed, expected = counts.to_numpy().T
    residuals = observed - expected
    if kind == "deviance":
        half_deviance = special.kl_div(observed, np.maximum(expected, 0))
        residuals = np.sign(residuals) * np.sqrt(2 * np.maximum(half_deviance, 0))
    return pd.Series(residuals, counts.index, name=kind)
