"""The log-rank family of tests."""

from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.classical.groups import grouped_data, groups
from bayesfrail.classical.hypothesis import TestResult, chi_squared_test
from bayesfrail.errors import DataError, choose
from bayesfrail.likelihood.risksets import RiskSets
from bayesfrail.limits import MAX_COLUMNS

_NAMES = {"logrank": "Log-rank test", "wilcoxon": "Wilcoxon test", "peto": "Peto-Peto test"}


def logrank(formula: str, data: Any, *, weights: str = "logrank") -> TestResult:
    """Test whether the groups on the formula's right have the same survival, within any ``strata()``.

    Parameters
    ----------
    weights : {"logrank", "wilcoxon", "peto"}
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
    choose("weights", weights, _NAMES)
    checked = grouped_data(formula, data, "logrank")
    (codes, labels), by = groups(checked.formula.factors, checked), ", ".join(map(str, checked.formula.factors))
    if not 2 <= len(labels) <= MAX_COLUMNS:
        raise DataError(
            f"logrank compares from 2 to {MAX_COLUMNS} groups, but '{by or 1}' makes {len(labels):,}. "
            "Put a grouping column on the right."
        )
    if not checked.outcome.event.any():
        raise DataError(f"Column '{checked.name('status', 'upper')}' shows no events, so there is nothing to compare.")
    sets = RiskSets(checked.outcome, checked.rows.stratum)
    deaths, size = sets.deaths(), np.maximum(sets.at_risk(np.ones(len(codes))), 1)
    weight = size if weights == "wilcoxon" else np.ones(len(sets))
    if weights == "peto":
        weight = np.exp(np.roll(sets.cumulate(np.log(np.maximum(1 - deaths / size, 1e-300))), 1))
    shares = np.array([sets.at_risk(codes == k) for k in range(len(labels))]) / size
    score = np.bincount(codes, sets.event * weight[sets.high]) - shares @ (weight * deaths)
    spread = weight**2 * deaths * (size - deaths) / np.maximum(size - 1, 1)
    variance = np.diag(shares @ spread) - (shares * spread) @ shares.T
    values, vectors = np.linalg.eigh(variance)
    kept = values > 1e-11 * max((shares @ spread).max(), 1e-300)  # a group never at risk beside another adds no freedom
    counts = {
        "n": np.bincount(codes),
        "observed": np.bincount(codes, sets.event).astype(int),
        "expected": shares @ deaths,
    }
    statistic = np.sum((score @ vectors[:, kept]) ** 2 / values[kept])
    return chi_squared_test(_NAMES[weights], statistic, int(kept.sum()), pd.DataFrame(counts, labels.rename(by)))
