"""How well a risk score orders the failures."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesfrail._display import axes, finish
from bayesfrail._types import Array
from bayesfrail.data.outcome import Outcome
from bayesfrail.data.subjects import Subjects
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import MOST_REPEATED_ROWS, Weights, weighted_sd
from bayesfrail.kernels import risksets as kernels
from bayesfrail.laws.residual import check_times
from bayesfrail.likelihood.optimise import maximise
from bayesfrail.likelihood.partial import PartialLikelihood
from bayesfrail.likelihood.risksets import RiskSets, ratio

_KAPPA = math.sqrt(8 / math.pi)
_ROC_WORK = 1e9  # cut points times event times


def _exact_times(data: SurvivalData) -> Outcome:
    if data.outcome.upper is not None:
        raise ValueError("Discrimination needs the order of the failures, which interval-censored rows do not give.")
    return data.outcome


def harrell(sets: RiskSets, rank: Array, weights: Array) -> float:
    """Each event is compared with the rows of its stratum that were then at risk and did not fail with it."""
    rows, failed = np.flatnonzero(sets.low < sets.high), np.flatnonzero(sets.event)
    who = np.concatenate([rows, failed, rows])
    when = np.concatenate(
        [4 * sets.high[rows] + 2 - 2 * sets.event[rows], 4 * sets.high[failed] + 1, 4 * sets.low[rows] + 3]
    )
    order = np.argsort(-when)
    action = np.repeat([1, 0, -1], [len(rows), len(failed), len(rows)])
    concordant, comparable = kernels.concordance(
        rank[who][order], action[order], weights[who][order], int(rank.max()) + 1
    )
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


def normal_scores(counts: Array) -> Array:
    """Blom's expected normal order statistics, averaged over runs of ``counts`` ties.

    Where the ranks cannot be listed, since the counts are fractional or huge, the average is an integral.
    """
    total = counts.sum()
    bounds = np.append(0, np.cumsum(counts))
    if total <= MOST_REPEATED_ROWS and np.allclose(bounds, np.round(bounds), rtol=0, atol=1e-6):
        listed = special.ndtri((np.arange(1, round(total) + 1) - 3 / 8) / (total + 1 / 4))
        return np.add.reduceat(listed, np.round(bounds[:-1]).astype(np.int64)) / counts
    shares = (bounds + 1 / 8) / (total + 1 / 4)
    density = np.exp(-(special.ndtri(shares) ** 2) / 2) / math.sqrt(2 * math.pi)
    return -np.diff(density) / np.diff(shares)


def _separation(sets: RiskSets, scores: Array, weights: Weights, efron: bool) -> float:
    """Royston and Sauerbrei's D: the Cox coefficient of each row's normal score."""
    best = maximise(PartialLikelihood(sets, scores[None] / _KAPPA, np.zeros(len(scores)), weights, efron), np.zeros(1))
    return best.x[0] if best.drift is None else math.nan


def measures(data: SurvivalData, subjects: Subjects, score: Array, proportional: bool, efron: bool) -> pd.Series:
    """Harrell's C follows each row's own score. The other measures describe the subjects' first scores."""
    sets = RiskSets(_exact_times(data), data.rows.stratum)
    result = pd.Series(math.nan, index=["c_index", "k_index", "D", "r2_p", "r2_d"], name="discrimination")
    result["c_index"] = harrell(sets, np.unique(score, return_inverse=True)[1], data.weights.row)
    if not proportional:
        return result
    values, rank = np.unique(score[subjects.first_rows], return_inverse=True)
    counts = np.bincount(rank, data.weights.take(subjects.first_rows).row)
    result["k_index"] = gonen_heller(values, counts)
    result["D"] = 0.0
    if len(values) > 1:
        result["D"] = _separation(sets, normal_scores(counts)[rank][subjects.of_row], data.weights, efron)
    size = counts.sum()
    variance = weighted_sd(values, counts) ** 2 * size / (size - 1) if size > 1 else math.nan
    explained = np.array([variance, (result["D"] / _KAPPA) ** 2])
    result[["r2_p", "r2_d"]] = explained / (explained + math.pi**2 / 6)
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


def _cuts(score: Array, event_times: int) -> Array:
    """The places at which sorted scores rise, with both ends; evenly chosen ones if they are too many."""
    cuts = np.concatenate([[0], np.flatnonzero(np.diff(score)) + 1, [len(score)]])
    most = max(int(_ROC_WORK / event_times), 500)
    return cuts if len(cuts) <= most else cuts[np.linspace(0, len(cuts) - 1, most).astype(int)]


def roc(data: SurvivalData, subjects: Subjects, score: Array, time: float) -> Roc:
    """The Kaplan-Meier form of Heagerty, Lumley and Pepe (2000), which need be neither monotone nor within (0, 1).

    It sets each subject's first score against the subject's first failure.
    """
    (tau,) = data.clock.snap(check_times("time", time))
    marker = score[subjects.first_rows][subjects.of_row]
    rows = np.flatnonzero(~subjects.follows(_exact_times(data).event))
    rows = rows[np.argsort(marker[rows])]
    outcome = data.outcome.take(rows)
    weights = data.weights.row[rows]
    sets = RiskSets(replace(outcome, status=outcome.status * (outcome.time <= tau)), np.zeros(len(rows), np.int64))
    at_risk, deaths = sets.life_table(weights)
    survival = np.prod(1 - ratio(deaths, at_risk))
    if tau > outcome.time.max() or not 0 < survival < 1:
        raise ValueError(
            f"A ROC curve needs both failures by time {tau:g} and subjects followed past it. Choose another time."
        )
    cuts = _cuts(marker[rows], len(sets))
    events = sets.event.astype(np.int64)
    below, above = kernels.split_survival(sets.low, sets.high, events, weights, cuts, at_risk, deaths)
    counted = np.append(0, np.cumsum(weights * np.isin(rows, subjects.first_rows)))
    share_below = counted[cuts] / counted[-1]
    curve = {
        "threshold": np.append(-np.inf, marker[rows])[cuts],
        "sensitivity": (1 - above) * (1 - share_below) / (1 - survival),
        "specificity": below * share_below / survival,
    }
    return Roc(float(tau), float(np.trapezoid(curve["sensitivity"], curve["specificity"])), pd.DataFrame(curve))
