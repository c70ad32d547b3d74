"""Discrimination, or how well a risk score orders the failures: concordance, explained variation and ROC curves."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayesfrail._runtime.display import format_axes, get_or_create_axes
from bayesfrail._runtime.overlay import CurveStyle
from bayesfrail._types import Array
from bayesfrail.data.response import Response
from bayesfrail.data.risk_sets import RiskSets, divide_or_zero
from bayesfrail.data.subjects import Subjects
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import MAX_REPEATED_ROWS, Weights, weighted_sd
from bayesfrail.errors import warn
from bayesfrail.io import columns
from bayesfrail.kernels.semiparametric import risk_sets as kernels
from bayesfrail.likelihood.cox_partial import PartialLikelihood
from bayesfrail.optimize.maximize import maximize

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KAPPA = math.sqrt(8 / math.pi)  # the distance between the means of a standard normal's two halves
_ERROR_VARIANCE = math.pi**2 / 6  # of the extreme-value error in log time that proportional hazards imply
_EULER_TERMS = 45  # each halves the error
_INTEGER_TOLERANCE = 1e-6  # a sum of counts this near to a whole number is one
_SCORE_TOLERANCE = 1e-9  # relative, by which the scores of equal rows may differ
_MAX_ROC_WORK = 1e9  # thresholds times event times, past which only some thresholds are tried
_MIN_THRESHOLDS = 500  # tried however much work they are

# The actions of ``kernels.count_concordant_pairs``.
_JOIN = 1
_COMPARE = 0
_LEAVE = -1


def _require_exact_times(data: SurvivalData) -> Response:
    """Return the response, or raise if interval censoring hides the order of the failures."""
    if data.response.upper is not None:
        raise ValueError("Discrimination needs the order of the failures, which interval-censored rows do not give.")
    return data.response


def discrimination_measures(
    data: SurvivalData, subjects: Subjects, score: Array, proportional: bool, efron: bool
) -> pd.Series:
    """Return Harrell's C, Gönen and Heller's K, Royston and Sauerbrei's D, and two measures of explained variation.

    ``score`` is ``(n_rows,)``. C uses every row's score, and the other measures each subject's first. They assume
    proportional hazards, and are NaN unless the score's effect is ``proportional``.
    """
    risk_sets = RiskSets(_require_exact_times(data), data.rows.stratum)
    result = pd.Series(math.nan, index=["c_index", "k_index", "D", "r2_p", "r2_d"], name="discrimination")
    _, row_rank = np.unique(score, return_inverse=True)
    result["c_index"] = harrell_c_index(risk_sets, row_rank, data.weights.row_weights)
    if not proportional:
        return result
    if (changes := ~np.isclose(score, score[subjects.previous_rows], rtol=_SCORE_TOLERANCE, atol=0)).any():
        warn(
            f"Subjects' risk scores change, in rows {columns.format_values(data.frame.index[changes])}. "
            "c_index follows them, but k_index, D, r2_p and r2_d hold each subject at its first row. "
            "Read c_index alone."
        )

    values, subject_rank = np.unique(score[subjects.first_rows], return_inverse=True)
    counts = np.bincount(subject_rank, data.weights.take(subjects.first_rows).row_weights)
    separation = 0.0
    if len(values) > 1:
        subject_scores = normal_scores(counts)[subject_rank]
        separation = _royston_sauerbrei_d(risk_sets, subject_scores[subjects.subject_of_row], data.weights, efron)
    result["k_index"] = gonen_heller_k_index(values, counts)
    result["D"] = separation
    result["r2_p"] = _explained_variation(_sample_variance(values, counts))
    result["r2_d"] = _explained_variation((separation / _KAPPA) ** 2)
    return result


def harrell_c_index(risk_sets: RiskSets, rank: Array, weights: Array) -> float:
    """Return Harrell's C: the fraction of comparable pairs in which the row that failed has the higher score ``rank``.

    Each event is compared with the rows of its stratum that were then at risk and did not fail with it. The kernel
    sweeps backwards through time, so a row joins the risk set at its exit and leaves it at its entry.
    """
    ever_at_risk = risk_sets.entry_index < risk_sets.exit_index
    rows = np.flatnonzero(ever_at_risk)
    failed = np.flatnonzero(risk_sets.has_event)

    # An event time has four turns, which the sweep meets from 3 down to 0. Rows that entered then leave (3), rows
    # censored then join (2), the events are compared with the risk set (1), and only then do they join it (0).
    n_turns = 4
    joins_at = n_turns * risk_sets.exit_index[rows] + np.where(risk_sets.has_event[rows], 0, 2)
    compared_at = n_turns * risk_sets.exit_index[failed] + 1
    leaves_at = n_turns * risk_sets.entry_index[rows] + 3

    order = np.argsort(-np.concatenate([joins_at, compared_at, leaves_at]))
    row_of_action = np.concatenate([rows, failed, rows])[order]
    action = np.repeat([_JOIN, _COMPARE, _LEAVE], [len(rows), len(failed), len(rows)])[order]
    concordant, comparable = kernels.count_concordant_pairs(
        rank[row_of_action], action, weights[row_of_action], int(rank.max()) + 1
    )
    return concordant / comparable if comparable else math.nan


def gonen_heller_k_index(values: Array, counts: Array) -> float:
    """Return Gönen and Heller's K: the mean over pairs of the logistic function of their distance, or 0 if tied.

    ``values`` are the distinct scores in order, and ``counts`` say how many subjects have each. The logistic function
    is the sum of ``(-1)^k exp(-k distance)``, and each of those terms sums over the pairs as a running sum. Euler's
    summation weighs the terms by binomial tails, which makes the series converge even at a distance near 0.
    """
    size = counts.sum()
    if not size > 1:
        return math.nan
    values = values - values[0]
    log_counts = np.log(counts)
    total = 0.0
    for k in range(_EULER_TERMS):
        log_sum_below = np.logaddexp.accumulate(log_counts + k * values)[:-1]
        sum_over_pairs = counts[1:] @ np.exp(log_sum_below - k * values[1:])
        total += (-1) ** k * special.bdtrc(k, _EULER_TERMS, 0.5) * sum_over_pairs
    return float(2 * total / (size * (size - 1)))


def normal_scores(counts: Array) -> Array:
    """Return Blom's normal scores, ``ndtri((rank - 3/8) / (n + 1/4))``, averaged over each run of ties.

    ``counts`` are the lengths of the runs. Where the ranks cannot be listed, since the counts are fractional or huge,
    the average is an integral.
    """
    total = counts.sum()
    bounds = np.append(0, np.cumsum(counts))
    if total <= MAX_REPEATED_ROWS and np.allclose(bounds, np.round(bounds), rtol=0, atol=_INTEGER_TOLERANCE):
        ranks = np.arange(1, round(total) + 1)
        listed = special.ndtri((ranks - 3 / 8) / (total + 1 / 4))
        run_starts = np.round(bounds[:-1]).astype(np.int64)
        return np.add.reduceat(listed, run_starts) / counts
    # A run reaches half a rank past each end, and the integral of ndtri is minus the normal density there.
    shares = (bounds + 1 / 8) / (total + 1 / 4)
    density = np.exp(-(special.ndtri(shares) ** 2) / 2) / math.sqrt(2 * math.pi)
    return -np.diff(density) / np.diff(shares)


def _royston_sauerbrei_d(risk_sets: RiskSets, scores: Array, weights: Weights, efron: bool) -> float:
    """Return Royston and Sauerbrei's D: the Cox coefficient of the normal scores over kappa, or NaN if infinite."""
    covariates = scores[None] / _KAPPA
    no_offset = np.zeros(len(scores))
    optimum = maximize(PartialLikelihood(risk_sets, covariates, no_offset, weights, efron), np.zeros(1))
    return optimum.x[0] if optimum.divergence_direction is None else math.nan


def _sample_variance(values: Array, counts: Array) -> float:
    """Return the unbiased variance of a sample in which ``values`` occur ``counts`` times."""
    size = counts.sum()
    return weighted_sd(values, counts) ** 2 * size / (size - 1) if size > 1 else math.nan


def _explained_variation(variance: float) -> float:
    """Return the proportion of the variation that a log hazard ratio of this variance explains."""
    return variance / (variance + _ERROR_VARIANCE)


@dataclass(frozen=True, repr=False)
class Roc:
    """A time-dependent ROC curve: how well a risk score separates those who fail by a given time from the rest.

    Attributes
    ----------
    time : float
        The time by which failure is predicted.
    auc : float
        The area under the curve.
    curve : DataFrame
        The ``sensitivity`` and ``specificity`` of predicting failure for scores above each ``threshold``. Both
        are monotone, and lie between 0 and 1.

    References
    ----------
    Heagerty, Lumley and Pepe (2000). Time-dependent ROC curves for censored survival data and a diagnostic marker.
    Biometrics 56, 337-344.
    """

    time: float
    auc: float
    curve: pd.DataFrame

    def __repr__(self) -> str:
        return f"ROC curve at time {self.time:g}: AUC {self.auc:.3f}"

    def plot(
        self,
        *,
        ax: Axes | None = None,
        **style: Any,
    ) -> Axes:
        """Draw sensitivity against one minus specificity, with the diagonal of a useless score.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.
        **style
            ``label``, ``color`` and other properties of matplotlib's lines.

        Returns
        -------
        Axes
            The Axes drawn on.
        """
        (properties,) = CurveStyle(style).line_properties([f"time {self.time:g}: AUC {self.auc:.3f}"])
        ax = get_or_create_axes(ax, figsize=(4.8, 4.8))
        ax.plot([0, 1], [0, 1], color="0.6", linestyle="--", linewidth=1)
        ax.plot(1 - self.curve["specificity"], self.curve["sensitivity"], **properties)
        ax.set_aspect("equal")
        return format_axes(ax, "1 - specificity", "sensitivity")


def time_dependent_roc(data: SurvivalData, subjects: Subjects, score: Array, tau: float) -> Roc:
    """Return the ROC curve of the subjects' ``score``, ``(n_subjects,)``, against first failures, by Bayes' rule.

    Let ``F`` be the fraction of subjects at or below a threshold, and ``S``, ``S_below`` and ``S_above`` the
    Kaplan-Meier survival at ``tau`` of all subjects, of those at or below it, and of the rest. The sensitivity is
    ``(1 - S_above) (1 - F) / (1 - S)``, and the specificity is ``S_below F / S``. Under censoring or late entry these
    need not be monotone, nor at most 1, so each is replaced by the nearest curve that is.
    """
    row_score = score[subjects.subject_of_row]
    after_a_failure = subjects.has_earlier_marked_row(_require_exact_times(data).has_event)
    rows = np.flatnonzero(~after_a_failure)
    rows = rows[np.argsort(row_score[rows])]
    marker = row_score[rows]
    response = data.response.take(rows)
    weights = data.weights.row_weights[rows]

    up_to_tau = replace(response, status=np.where(response.time <= tau, response.status, 0))
    risk_sets = RiskSets(up_to_tau, stratum=np.zeros(len(rows), np.int64))
    at_risk, deaths = risk_sets.life_table(weights)
    survival = np.prod(1 - divide_or_zero(deaths, at_risk))
    if tau > response.time.max() or not 0 < survival < 1:
        raise ValueError(
            f"A ROC curve needs both failures by time {tau:g} and subjects followed past it. Choose another time."
        )

    cuts = _cutpoint_indices(marker, n_event_times=len(risk_sets))
    events = risk_sets.has_event.astype(np.int64)
    survival_below, survival_above = kernels.kaplan_meier_by_cutpoint(
        risk_sets.entry_index, risk_sets.exit_index, events, weights, cuts, at_risk, deaths
    )
    once_per_subject = np.where(np.isin(rows, subjects.first_rows), weights, 0)
    subjects_before = np.append(0, np.cumsum(once_per_subject))
    share_below = subjects_before[cuts] / subjects_before[-1]

    threshold = np.append(-np.inf, marker)[cuts]
    sensitivity = 1 - _nearest_cdf(1 - (1 - survival_above) * (1 - share_below) / (1 - survival))
    specificity = _nearest_cdf(survival_below * share_below / survival)
    return _roc_with_area(tau, threshold, sensitivity, specificity)


def weighted_roc(score: Array, is_case: Array, weights: Array, tau: float) -> Roc:
    """Return the empirical ROC curve of cases against controls by the time ``tau``. The arrays are ``(n_rows,)``."""
    values, rank = np.unique(score, return_inverse=True)
    cases, controls = (np.append(0, np.cumsum(np.bincount(rank, weights * mask))) for mask in (is_case, ~is_case))
    if not (cases[-1] > 0 and controls[-1] > 0):
        raise ValueError(
            f"A ROC curve needs both failures by time {tau:g} and subjects known not to have failed by then. "
            "Choose another time."
        )
    return _roc_with_area(tau, np.append(-np.inf, values), 1 - cases / cases[-1], controls / controls[-1])


def _roc_with_area(tau: float, threshold: Array, sensitivity: Array, specificity: Array) -> Roc:
    return Roc(
        time=float(tau),
        auc=min(float(np.trapezoid(sensitivity, specificity)), 1.0),  # rounding can carry the sum past 1
        curve=pd.DataFrame({"threshold": threshold, "sensitivity": sensitivity, "specificity": specificity}),
    )


def _nearest_cdf(values: Array) -> Array:
    """Return the sequence nearest to ``values``, by least squares, that starts at 0, never falls and ends at 1."""
    inner = optimize.isotonic_regression(values[1:-1]).x
    return np.concatenate([[0.0], np.clip(inner, 0, 1), [1.0]])


def _cutpoint_indices(score: Array, n_event_times: int) -> Array:
    """Return the indices at which sorted scores rise, with both ends, thinned evenly if they are too many."""
    rises = np.flatnonzero(np.diff(score)) + 1
    cuts = np.concatenate([[0], rises, [len(score)]])
    max_cuts = max(int(_MAX_ROC_WORK / n_event_times), _MIN_THRESHOLDS)
    if len(cuts) <= max_cuts:
        return cuts
    return cuts[np.linspace(0, len(cuts) - 1, max_cuts).astype(int)]
