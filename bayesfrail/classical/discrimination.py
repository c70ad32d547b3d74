"""How well a risk score orders the failures."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesfrail._display import axes, finish
from bayesfrail._types import Array
from bayesfrail.data.outcome import Outcome
from bayesfrail.data.survival import SurvivalData
from bayesfrail.kernels import risksets as kernels
from bayesfrail.laws.residual import check_times
from bayesfrail.likelihood.optimise import maximise
from bayesfrail.likelihood.partial import PartialLikelihood
from bayesfrail.likelihood.risksets import RiskSets

_KAPPA = math.sqrt(8 / math.pi)
_ROC_WORK = 1e9  # cut points times event times


def _exact_times(data: SurvivalData) -> Outcome:
    if data.outcome.upper is not None:
        raise ValueError("Discrimination needs the order of the failures, which interval-censored rows do not give.")
    return data.outcome


def harrell(sets: RiskSets, rank: Array) -> float:
    """Each event is compared with the rows of its stratum that were then at risk and did not fail with it."""
    rows, failed = np.flatnonzero(sets.low < sets.high), np.flatnonzero(sets.event)
    who = np.concatenate([rows, failed, rows])
    when = np.concatenate(
        [4 * sets.high[rows] + 2 - 2 * sets.event[rows], 4 * sets.high[failed] + 1, 4 * sets.low[rows] + 3]
    )
    order = np.argsort(-when)
    action = np.repeat([1, 0, -1], [len(rows), len(failed), len(rows)])
    concordant, comparable = kernels.concordance(rank[who][order], action[order], int(rank.max()) + 1)
    return concordant / comparable if comparable else math.nan


def gonen_heller(values: Array, counts: Array) -> float:
    """The mean over pairs of the logistic function of their distance, a tied pair counting 0.

    Expanded in powers of ``exp(-distance)``, each term is a running sum. Euler's summation makes the error ``2**-45``.
    """
    size, total, values = counts.sum(), 0.0, values - values[0]
    for k in range(45):
        earlier = np.logaddexp.accumulate(np.log(counts) + k * values)[:-1]
        total += (-1) ** k * special.bdtrc(k, 45, 0.5) * (counts[1:] @ np.exp(earlier - k * values[1:]))
    return float(2 * total / (size * (size - 1))) if size > 1 else math.nan


def measures(data: SurvivalData, score: Array, proportional: bool, efron: bool) -> pd.Series:
    sets = RiskSets(_exact_times(data), data.rows.stratum)
    values, rank, counts = np.unique(score, return_inverse=True, return_counts=True)
    result = pd.Series(math.nan, index=["c_index", "k_index", "D", "r2_p", "r2_d"], name="discrimination")
    result["c_index"] = harrell(sets, rank)
    if proportional:
        D = 0.0
        if len(values) > 1:  # Royston and Sauerbrei's normal scores, averaged over ties
            rankits = special.ndtri((np.arange(1, len(score) + 1) - 3 / 8) / (len(score) + 1 / 4)) / _KAPPA
            rankits = (np.add.reduceat(rankits, np.cumsum(counts) - counts) / counts)[rank]
            best = maximise(
                PartialLikelihood(sets, rankits[None], np.zeros(len(score)), np.ones(len(score)), efron), np.zeros(1)
            )
            D = best.x[0] if best.drift is None else math.nan
        explained = np.array([np.var(score, ddof=1), (D / _KAPPA) ** 2])
        result.iloc[1:] = [gonen_heller(values, counts), D, *(explained / (explained + math.pi**2 / 6))]
    return result


@dataclass(frozen=True, repr=False)
class Roc:
    """``curve`` has the ``sensitivity`` and ``specificity`` of predicting failure above each ``threshold``."""

    time: float
    auc: float
    curve: pd.DataFrame

    def __repr__(self) -> str:
        return f"ROC curve at time {self.time:g}: AUC {self.auc:.3f}"

    def plot(self, *, ax: Any = None) -> Any:
        ax = axes(ax, figsize=(4.8, 4.8))
        ax.plot([0, 1], [0, 1], color="0.6", linestyle="--", linewidth=1)
        ax.plot(
            1 - self.curve["specificity"], self.curve["sensitivity"], label=f"time {self.time:g}: AUC {self.auc:.3f}"
        )
        ax.set_aspect("equal")
        return finish(ax, "1 - specificity", "sensitivity")


def roc(data: SurvivalData, score: Array, time: float) -> Roc:
    """The Kaplan-Meier form of Heagerty, Lumley and Pepe (2000), which need be neither monotone nor within (0, 1)."""
    order = np.argsort(score)
    (tau,) = data.clock.snap(check_times("time", time))
    outcome, score, size = _exact_times(data).take(order), score[order], len(score)
    sets = RiskSets(
        Outcome(outcome.time, outcome.status * (outcome.time <= tau), outcome.start), np.zeros(size, np.int64)
    )
    at_risk, deaths = sets.at_risk(np.ones(size)), sets.deaths()
    survival = np.prod(1 - deaths / np.maximum(at_risk, 1))
    if tau > outcome.time.max() or not 0 < survival < 1:
        raise ValueError(
            f"A ROC curve needs both failures by time {tau:g} and subjects followed past it. Choose another time."
        )
    cuts = np.concatenate([[0], np.flatnonzero(np.diff(score)) + 1, [size]])
    if len(cuts) > (most := max(int(_ROC_WORK / len(sets)), 500)):
        cuts = cuts[np.linspace(0, len(cuts) - 1, most).astype(int)]
    below, above = kernels.split_survival(sets.low, sets.high, sets.event.astype(np.int64), cuts, at_risk, deaths)
    sensitivity, specificity = (1 - above) * (1 - cuts / size) / (1 - survival), below * cuts / size / survival
    curve = pd.DataFrame(
        {"threshold": np.append(-np.inf, score)[cuts], "sensitivity": sensitivity, "specificity": specificity}
    )
    return Roc(float(tau), float(np.trapezoid(sensitivity, specificity)), curve)
