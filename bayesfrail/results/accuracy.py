"""How near the predicted chances of an event come to what happened."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.classical.follow_up import CensoringWeightedCohort
from bayesfrail.classical.hypothesis import normal_critical_value
from bayesfrail.data.multi_event import MultiEventData
from bayesfrail.data.response import Response
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.errors import check_count, warn
from bayesfrail.io import columns
from bayesfrail.limits import check_curve_table_size
from bayesfrail.model.model import Model
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.predict.prediction_rows import PredictionRows
from bayesfrail.results.predict.subject_paths import one_row_per_subject
from bayesfrail.terms.design import DesignRows

_MOST_GROUPS = 10  # of risk, by default: the usual deciles
_FEWEST_GROUPS = 3  # by default, which is enough to show a bend
_GROUP_SIZE = 50  # subjects, with whom an observed risk is good to about 0.15


def _endings(data: SurvivalData, event: str | None) -> tuple[Array, Array]:
    """Which rows end their subject's follow-up, and which of those do so by the event to be scored."""
    if data.response.upper is not None:
        raise ValueError(
            "Interval-censored rows do not show who had failed by a time. Judge the model with compare(), or pass "
            "newdata whose times are exact or right-censored."
        )
    if not isinstance(data, MultiEventData):
        return data.response.has_event, data.response.has_event
    if event in data.recurrent or not data.is_terminal.any():
        raise ValueError(
            f"'{event or data.recurrent[0]}' recurs, so its prediction is a count and not a chance. Name an event that "
            "ends follow-up, or fit the time to the first recurrence as one that does."
        )
    data.check_common_time_scale("Validation")
    return data.has_terminal_event, data.has_terminal_event if event is None else data.parts[event].response.has_event


class PredictionAccuracy:
    """Each subject's chance of an event, in a new cluster, beside what became of it.

    ``model`` holds the data, and ``hazard`` knows their rows. Without an ``event``, the chance is of any that ends
    follow-up.
    """

    def __init__(self, hazard: Hazard, model: Model, event: str | None) -> None:
        data = model.data
        self._place = None if event is None else model.event_index(event)
        ended, is_case = _endings(data, event)
        subjects = model.checked_subjects()
        kept = np.flatnonzero(~subjects.has_earlier_marked_row(ended))
        outcome = Response(data.response.time, ended.astype(np.int64), data.response.start)
        self._hazard = hazard
        self._clock = data.tie_resolver
        self._follow_up = CensoringWeightedCohort(outcome, is_case, data.weights, data.cluster).take(kept)
        self._subject = subjects.subject_of_row[kept]
        self._last_entry = outcome.entry[subjects.first_rows].max()
        self._rows_until = partial(one_row_per_subject, model, subjects, data.rows.with_unknown_groups())
        self._weights = data.weights.take(subjects.first_rows)

    def _checked(self, asked: Array) -> tuple[DesignRows, Array]:
        """A row for each subject, and the times on the data's clock, if the outcomes and the curves are known then."""
        times = self._clock.snap(asked)
        self._follow_up.check_identified_at(times)
        self._follow_up.warn_of_few_entrants(min(times.max(), self._last_entry))
        hazard = self._hazard
        subjects = self._rows_until(times.max())
        last = hazard.end_of_follow_up(subjects)
        if hazard.is_step_function and hazard.model.data.tie_resolver.snap(times).max() > last:
            raise ValueError(
                f"The nonparametric baseline is unknown past time {last:g}. Choose times up to that, or fit a "
                "parametric baseline."
            )
        return subjects, times

    def _chances(self, subjects: DesignRows, start: float, times: Array) -> Array:
        """Subjects by times, for those who are alive at ``start``: the estimates that ``predict`` gives."""
        check_curve_table_size(len(subjects), len(times))
        clock = self._hazard.model.data.tie_resolver
        points = clock.snap(times)
        (start,) = clock.snap(np.array([start]))
        hazard = self._hazard.with_event_and_start(None, start)
        distinct = PredictionRows.from_rows(subjects)
        found = np.empty((len(distinct.rows), len(points)))

        def fill(part: tuple[Array, Hazard]) -> None:
            places, own = part
            rows = distinct.rows.take(places)
            history = own.history(distinct.cluster[places])
            for batch in own.chunks(len(points), len(places)):
                if self._place is None:
                    chances = -np.expm1(-own.marginal_cumhaz_since(rows, history, start, points[batch]))
                else:
                    chances = own.incidence(rows, history, start, points[batch])[self._place]
                found[places, batch] = chances.mean(axis=0)

        progress_bar.threaded_for_each(
            fill, hazard.batches_by_theta(distinct.rows.stratum, hazard.chunk_size(len(points)))
        )
        return found[distinct.inverse_index]

    def brier(self, times: ArrayLike) -> pd.DataFrame:
        """The weighted mean of ``(case - chance)**2``; and the same if every chance were the share of cases."""
        asked = check_times("times", times)
        subjects, points = self._checked(asked)
        scores = []
        for time, chances in zip(points, self._chances(subjects, self._follow_up.first_entry, points).T):
            shares = self._follow_up.ipcw_weights(time)
            cases = self._follow_up.is_case_by(time)
            observed = shares @ cases
            errors = cases - chances[self._subject]
            scores.append({"estimate": shares @ errors**2, "null": shares @ (cases - observed) ** 2})
        return pd.DataFrame({"time": asked}).join(pd.DataFrame(scores))

    def _groups(self, chances: Array, count: int | None) -> Array:
        """For each subject, its group from the least risk up. They are of about equal weight, and split no ties."""
        if count is None:
            count = int(np.clip(self._weights.frequencies.sum() // _GROUP_SIZE, _FEWEST_GROUPS, _MOST_GROUPS))
        distinct, rank = np.unique(chances, return_inverse=True)
        if len(distinct) <= check_count("groups", count):
            return rank
        weight = np.bincount(rank, self._weights.row_weights)
        middle = (np.cumsum(weight) - weight / 2) / weight.sum()
        _, group = np.unique(np.floor(count * middle), return_inverse=True)
        return group[rank]

    def calibration(self, time: float, groups: int | None, level: float) -> pd.DataFrame:
        """The mean chance and the share of cases, in groups of like chance."""
        if np.ndim(time):
            raise ValueError(f"time must be one time, not {time!r}.")
        z = normal_critical_value(level)
        subjects, points = self._checked(check_times("time", time))
        (point,) = points
        chances = self._chances(subjects, self._follow_up.first_entry, points).ravel()
        group = self._groups(chances, groups)
        lines = []
        for number in range(group.max() + 1):
            members = np.flatnonzero(group == number)
            own = self._follow_up.take(group[self._subject] == number)
            predicted = chances[members]
            if self._follow_up.first_entry < own.first_entry <= point:
                predicted = self._chances(subjects.take(members), own.first_entry, points).ravel()
            line = {
                "n": self._weights.frequencies[members].sum(),
                "predicted": np.average(predicted, weights=self._weights.row_weights[members]),
            }
            if own.is_identified_at(point):
                observed = own.cumulative_incidence(point, z)
                line |= {"observed": observed.estimate, "lower": observed.lower, "upper": observed.upper}
            lines.append(line)
        table = pd.DataFrame(lines, columns=["n", "predicted", "observed", "lower", "upper"], dtype=float)
        table.index = pd.RangeIndex(1, len(table) + 1, name="group")
        unknown = table.index[table["observed"].isna()]
        if len(unknown):
            warn(
                f"Groups {columns.format_values(unknown)} are not followed up to time {point:g}, so their observed "
                "risk is NaN. "
                "Choose an earlier time, or fewer groups."
            )
        return table if self._weights.kind == "fractional" else table.astype({"n": int})
