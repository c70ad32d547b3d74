"""The log-rank family of tests."""

import numpy as np
import pandas as pd

from bayesfrail._types import Table
from bayesfrail.classical.groups import grouped_data, groups
from bayesfrail.classical.hypothesis import TestResult, chi_squared_test
from bayesfrail.data import columns
from bayesfrail.data.weights import GivenWeights
from bayesfrail.errors import DataError, choose
from bayesfrail.likelihood.risksets import RiskSets, ratio
from bayesfrail.limits import MAX_COLUMNS

_NAMES = {"logrank": "Log-rank test", "wilcoxon": "Wilcoxon test", "peto": "Peto-Peto test"}


def _test_and_counts(weights: GivenWeights, test: str | None, data: Table) -> tuple[str, GivenWeights]:
    """``weights`` names the test, if it can and ``test`` does not."""
    if test is not None:
        return choose("test", test, _NAMES), weights
    if not isinstance(weights, str):
        return "logrank", weights
    if weights in _NAMES:
        return weights, None
    try:
        columns.find_place(columns.as_frame(data), weights)
    except DataError as error:
        raise DataError(f"weights is a column of counts, or one of {columns.few(_NAMES)}. {error}") from None
    return "logrank", weights


def logrank(formula: str, data: Table, *, weights: GivenWeights = None, test: str | None = None) -> TestResult:
    """Test whether the groups on the formula's right have the same survival, within any ``strata()``.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, status) ~ trt"``.
    data : pandas or Polars DataFrame, or dict of arrays
    weights : column name or values by row, optional
        How many times each row occurs. Without ``test``, it may name the test instead.
    test : {"logrank", "wilcoxon", "peto"}, optional
        Each event time counts equally, by its number at risk, or by the pooled Kaplan-Meier curve just before it.

    Returns
    -------
    An object with ``statistic``, ``df``, ``pvalue`` and a ``table`` of observed and expected events.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> round(logrank("Surv(time, status) ~ celltype", bf.load_dataset("veteran")).statistic, 1)
    25.4
    """
    test, weights = _test_and_counts(weights, test, data)
    checked = grouped_data(formula, data, weights, "logrank")
    (codes, labels), by = groups(checked.formula.factors, checked), ", ".join(map(str, checked.formula.factors))
    if not 2 <= len(labels) <= MAX_COLUMNS:
        raise DataError(
            f"logrank compares from 2 to {MAX_COLUMNS} groups, but '{by or 1}' makes {len(labels):,}. "
            "Put a grouping column on the right."
        )
    if not checked.outcome.event.any():
        raise DataError(f"Column '{checked.name('status', 'upper')}' shows no events, so there is nothing to compare.")
    sets = RiskSets(checked.outcome, checked.rows.stratum)
    copies = checked.weights.row
    size, deaths = sets.life_table(copies)
    weight = size if test == "wilcoxon" else np.ones(len(sets))
    if test == "peto":
        weight = np.exp(np.roll(sets.cumulate(np.log(np.maximum(1 - ratio(deaths, size), 1e-300))), 1))
    shares = ratio(np.array([sets.at_risk(copies * (codes == k)) for k in range(len(labels))]), size)
    score = np.bincount(codes, copies * sets.event * weight[sets.high]) - shares @ (weight * deaths)
    spread = weight**2 * deaths * (size - deaths) / np.maximum(size - 1, 1)
    variance = np.diag(shares @ spread) - (shares * spread) @ shares.T
    values, vectors = np.linalg.eigh(variance)
    kept = values > 1e-11 * max((shares @ spread).max(), 1e-300)  # a group never at risk beside another adds no freedom
    counts = {
        "n": np.bincount(codes, copies).astype(checked.weights.count_type),
        "observed": np.bincount(codes, copies * sets.event).astype(checked.weights.count_type),
        "expected": shares @ deaths,
    }
    statistic = np.sum((score @ vectors[:, kept]) ** 2 / values[kept])
    return chi_squared_test(_NAMES[test], statistic, int(kept.sum()), pd.DataFrame(counts, labels.rename(by)))
