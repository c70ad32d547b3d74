"""The Brier score, calibration and the IPCW ROC curve: how near the predicted risks of an event come to the outcomes.

A subject's *risk* is its probability of the event by a time, and it is a *case* if it has had the event by then.
Censoring is allowed for by inverse probability of censoring weights (IPCW).
"""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail._runtime.slices import batch_slices
from bayesfrail._types import Array
from bayesfrail.classical.discrimination import Roc, weighted_roc
from bayesfrail.classical.follow_up import CensoringWeightedCohort
from bayesfrail.classical.hypothesis import normal_critical_value
from bayesfrail.data.response import Response
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.errors import check_count, warn
from bayesfrail.io import columns
from bayesfrail.limits import check_curve_table_size
from bayesfrail.model.model import Model
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.integration import thin_jump_times
from bayesfrail.results.predict.prediction_rows import PredictionRows
from bayesfrail.results.predict.subject_paths import one_row_per_subject
from bayesfrail.terms.design import DesignRows

# The default risk groups of a calibration table
_MAX_GROUPS = 10  # the usual deciles
_MIN_GROUPS = 3  # enough to show a bend
_GROUP_SIZE = 50  # subjects, with whom an observed risk is good to about 0.15

# The integral of the Brier score
_MAX_JUMPS = 2000  # of the score, at which the integral is cut; more are taken in runs
_N_EVEN_STEPS = 1000  # into which it is also cut, so that no step is long
_N_PIECES = 10  # within each of which smooth risks are interpolated in time
_NODES = chebyshev.chebpts1(8)  # of one such piece, between -1 and 1
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_MAX_RISK_CELLS = 5_000_000  # subjects times times, held at once


def _terminal_and_case_masks(data: SurvivalData, event: str | None) -> tuple[Array, Array]:
    """Return two masks of the rows: which end their subject's follow-up, and which do so by the event scored."""
    if data.response.upper is not None:
        raise ValueError(
            "Interval-censored rows do not show who had failed by a time. Judge the model with compare(), or pass "
            "newdata whose times are exact or right-censored."
        )
    if event in data.recurrent or not data.is_terminal.any():
        raise ValueError(
            f"'{event or data.recurrent[0]}' recurs, so its prediction is a count and not a chance. Name an event that "
            "ends follow-up, or fit the time to the first recurrence as one that does."
        )
    data.check_common_time_scale("Validation")
    return data.has_terminal_event, data.has_terminal_event if event is None else data.parts[event].response.has_event


def _check_one_time(name: str, time: float) -> Array:
    """Return ``check_times`` of an argument that must be one time, shape ``(1,)``."""
    if np.ndim(time):
        raise ValueError(f"{name} must be one time, not {time!r}.")
    return check_times(name, time)


class PredictionAccuracy:
    """Each subject's predicted risk, as a member of a new cluster, beside its observed outcome.

    ``model`` holds the data to score, and ``hazard`` must be able to evaluate their rows. Without an ``event``, the
    risk is of any event that ends follow-up.
    """

    def __init__(self, hazard: Hazard, model: Model, event: str | None) -> None:
        data = model.data
        self._event_index = None if event is None else model.data.event_index(event)
        ends_follow_up, is_case = _terminal_and_case_masks(data, event)
        subjects = model.checked_subjects()
        kept = np.flatnonzero(~subjects.has_earlier_marked_row(ends_follow_up))
        response = Response(data.response.time, ends_follow_up.astype(np.int64), data.response.start)
        self._hazard = hazard
        self._tie_resolver = data.tie_resolver
        self._follow_up = CensoringWeightedCohort(response, is_case, data.weights, data.cluster).take(kept)
        self._subject_of_row = subjects.subject_of_row[kept]
        self._last_entry = response.entry[subjects.first_rows].max()
        self._rows_until = partial(one_row_per_subject, model, subjects, data.rows.with_unknown_groups())
        self._weights = data.weights.take(subjects.first_rows)

    def _checked_rows_and_times(self, requested: Array) -> tuple[DesignRows, Array]:
        """Return one row for each subject, and the requested times snapped to the data's tied times.

        Raise if the outcomes or the fitted curves are unknown at any of those times.
        """
        times = self._tie_resolver.snap(requested)
        self._follow_up.check_identified_at(times)
        self._follow_up.warn_of_few_entrants(min(times.max(), self._last_entry))
        hazard = self._hazard
        subjects = self._rows_until(times.max())
        end = hazard.end_of_follow_up(subjects)
        if hazard.is_step_function and hazard.model.data.tie_resolver.snap(times).max() > end:
            raise ValueError(
                f"The nonparametric baseline is unknown past time {end:g}. Choose times up to that, or fit a "
                "parametric baseline."
            )
        return subjects, times

    def _predicted_risks(self, subjects: DesignRows, start: float, times: Array) -> Array:
        """Return the risks that ``predict`` gives for subjects alive at ``start``, ``(n_subjects, n_times)``."""
        check_curve_table_size(len(subjects), len(times))
        tie_resolver = self._hazard.model.data.tie_resolver
        snapped = tie_resolver.snap(times)
        (start,) = tie_resolver.snap(np.array([start]))
        hazard = self._hazard.with_event_and_start(None, start)
        distinct = PredictionRows.from_rows(subjects)
        risks = np.empty((len(distinct.rows), len(snapped)))
        batch_size = hazard.incidence_batch_size

        def fill(row_batch: tuple[Array, Hazard]) -> None:
            indices, batch_hazard = row_batch
            rows = distinct.rows.take(indices)
            history = batch_hazard.history(distinct.cluster[indices])
            for span in batch_slices(len(snapped), batch_size // len(indices)):
                if self._event_index is None:
                    by_set = batch_hazard.failure_probability(rows, history, start, snapped[span])
                else:
                    by_set = batch_hazard.incidence(rows, history, start, snapped[span])[self._event_index]
                risks[indices, span] = by_set.mean(axis=0)

        progress_bar.threaded_for_each(fill, hazard.batches_by_theta(distinct.rows.stratum, batch_size // len(snapped)))
        return risks[distinct.inverse_index]

    def _iter_risks(self, subjects: DesignRows, times: Array) -> Iterator[Array]:
        """Yield the subjects' risks at each time in turn, ``(n_subjects,)``."""
        for batch in progress_bar.track(batch_slices(len(times), _MAX_RISK_CELLS // len(subjects))):
            yield from self._predicted_risks(subjects, self._follow_up.first_entry, times[batch]).T

    def _iter_interpolated_risks(self, subjects: DesignRows, times: Array) -> Iterator[Array]:
        """Yield ``_iter_risks`` at many sorted times, from Chebyshev series between the knots of smooth hazards."""
        knots = [knot for event in self._hazard.model.events for knot in event.hazard_breakpoints]
        knots += [segment.start[0] for rows in subjects.parts for segment in rows.path_segments[1:]]
        cuts = np.union1d(np.searchsorted(times, knots), np.arange(_N_PIECES) * len(times) // _N_PIECES)
        pieces = [piece for piece in np.split(times, cuts) if piece.size]
        nodes = [piece[0] + np.ptp(piece) * (_NODES + 1) / 2 for piece in pieces]
        at_nodes = self._iter_risks(subjects, np.concatenate(nodes))
        for piece in pieces:
            coefficients = _TO_SERIES @ np.array(list(islice(at_nodes, len(_NODES))))
            scaled = np.interp(piece, piece[[0, -1]], [-1.0, 1.0])
            yield from (basis @ coefficients for basis in chebyshev.chebvander(scaled, len(_NODES) - 1))

    def _brier_scores(self, times: Array, risks_by_time: Iterator[Array]) -> Array:
        """Return the scores of the subjects' risks and of the observed proportion of cases, ``(n_times, 2)``."""
        scores = []
        for time, risks in zip(times, risks_by_time):
            weights = self._follow_up.ipcw_weights(time)
            cases = self._follow_up.is_case_by(time)
            # einsum keeps to one thread: BLAS takes longer to wake its threads than to do these sums.
            observed = np.einsum("i,i", weights, cases)
            errors = cases - risks[self._subject_of_row]
            scores.append([np.einsum("i,i", weights, errors**2), observed * (1 - observed)])
        return np.array(scores)

    def brier(self, times: ArrayLike) -> pd.DataFrame:
        """Return the IPCW mean of ``(case - risk)**2`` at each time.

        The column ``null`` is the score if every risk were the observed proportion of cases.
        """
        requested = check_times("times", times)
        subjects, snapped = self._checked_rows_and_times(requested)
        risks = self._predicted_risks(subjects, self._follow_up.first_entry, snapped)
        estimate, null = self._brier_scores(snapped, iter(risks.T)).T
        return pd.DataFrame({"time": requested, "estimate": estimate, "null": null})

    def _integration_edges(self, start: float, ends: Array) -> Array:
        """Return the edges of short steps from ``start`` through ``ends``, within which the Brier score is smooth."""
        response = self._follow_up.response
        jumps = [response.entry, response.time]
        if self._hazard.is_step_function:
            fitted = [event.data.response for event in self._hazard.model.events]
            jumps += [one.time[one.has_event] for one in fitted]
        times = np.unique(np.concatenate(jumps))
        inside = thin_jump_times(times[(times > start) & (times < ends.max())], _MAX_JUMPS)
        return np.unique(np.concatenate([inside, ends, np.linspace(start, ends.max(), _N_EVEN_STEPS + 1)]))

    def integrated_brier(self, times: ArrayLike, start: float | None) -> pd.DataFrame:
        """Return the mean of ``brier`` over time, from ``start`` to each of ``times``, by the midpoint rule."""
        requested = check_times("times", times)
        first = self._follow_up.first_entry if start is None else _check_one_time("start", start)
        subjects, snapped = self._checked_rows_and_times(np.append(first, requested))
        first, ends = snapped[0], snapped[1:]
        if ends.min() <= first:
            raise ValueError(f"The score is averaged from time {first:g} on. Choose later times than {ends.min():g}.")
        edges = self._integration_edges(first, ends)
        midpoints = (edges[:-1] + edges[1:]) / 2
        iter_risks = self._iter_risks if self._hazard.is_step_function else self._iter_interpolated_risks
        scores = self._brier_scores(midpoints, iter_risks(subjects, midpoints))
        areas = np.cumsum(scores.T * np.diff(edges), axis=1)
        estimate, null = areas[:, np.searchsorted(edges, ends) - 1] / (ends - first)
        return pd.DataFrame({"time": requested, "estimate": estimate, "null": null})

    def roc(self, time: float) -> Roc:
        """Return the IPCW ROC curve of the predicted risks. Subjects who have had a competing event are controls."""
        subjects, snapped_times = self._checked_rows_and_times(_check_one_time("time", time))
        (snapped,) = snapped_times
        (risks,) = self._iter_risks(subjects, snapped_times)
        follow_up = self._follow_up
        return weighted_roc(
            risks[self._subject_of_row], follow_up.is_case_by(snapped), follow_up.ipcw_weights(snapped), snapped
        )

    def _risk_groups(self, risks: Array, n_groups: int | None) -> Array:
        """Return each subject's risk group, from 0 for the lowest. Groups have about equal weight and split no ties."""
        if n_groups is None:
            n_groups = int(np.clip(self._weights.frequencies.sum() // _GROUP_SIZE, _MIN_GROUPS, _MAX_GROUPS))
        distinct, rank = np.unique(risks, return_inverse=True)
        if len(distinct) <= check_count("groups", n_groups):
            return rank
        weight = np.bincount(rank, self._weights.row_weights)
        mid_quantile = (np.cumsum(weight) - weight / 2) / weight.sum()
        _, group = np.unique(np.floor(n_groups * mid_quantile), return_inverse=True)
        return group[rank]

    def calibration(self, time: float, groups: int | None, level: float) -> pd.DataFrame:
        """Return the mean predicted risk and the observed risk by ``time``, in groups of similar predicted risk."""
        z = normal_critical_value(level)
        subjects, snapped_times = self._checked_rows_and_times(_check_one_time("time", time))
        (snapped_time,) = snapped_times
        risks = self._predicted_risks(subjects, self._follow_up.first_entry, snapped_times).ravel()
        group = self._risk_groups(risks, groups)
        records = []
        for number in range(group.max() + 1):
            members = np.flatnonzero(group == number)
            follow_up = self._follow_up.take(group[self._subject_of_row] == number)
            predicted = risks[members]
            if self._follow_up.first_entry < follow_up.first_entry <= snapped_time:
                predicted = self._predicted_risks(subjects.take(members), follow_up.first_entry, snapped_times).ravel()
            record = {
                "n": self._weights.frequencies[members].sum(),
                "predicted": np.average(predicted, weights=self._weights.row_weights[members]),
            }
            if follow_up.is_identified_at(snapped_time):
                observed = follow_up.cumulative_incidence(snapped_time, z)
                record |= {"observed": observed.estimate, "lower": observed.lower, "upper": observed.upper}
            records.append(record)
        table = pd.DataFrame(records, columns=["n", "predicted", "observed", "lower", "upper"], dtype=float)
        table.index = pd.RangeIndex(1, len(table) + 1, name="group")
        unknown = table.index[table["observed"].isna()]
        if len(unknown):
            warn(
                f"Groups {columns.format_values(unknown)} are not followed up to time {snapped_time:g}, so their "
                "observed risk is NaN. Choose an earlier time, or fewer groups."
            )
        return table if self._weights.kind == "fractional" else table.astype({"n": int})
