"""The base class of fitted hazards, which evaluates a model's curves under many parameter sets at once.

These terms hold throughout the folder:

- A *parameter set* is one value of every parameter: a posterior draw, or else the maximum-likelihood estimate or a
  small step from it. ``results.uncertainty`` reduces a quantity under all the sets to an estimate and an interval.
- *Exposure* is cumulative hazard at frailty 1. A cluster's *history* is its events and its summed exposure, which
  determine the distribution of its frailty. A method's ``history`` has one cluster for each of its ``rows``.
- A *marginal* curve has the frailty averaged out, given the history. ``theta`` is the frailty's parameter.
- ``life`` is a time that the rows have already survived to, and ``level`` is the coverage of an interval.

Unless stated, a result has the shape ``(n_sets, n_rows, n_times)``, and ``times`` has three axes that broadcast to it.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayesfrail._runtime import progress_bar
from bayesfrail._runtime.slices import GroupRowIndex, batch_slices
from bayesfrail._types import Array, RowSelection, TableLike
from bayesfrail.data.new_rows.memberships import assign_groups
from bayesfrail.data.response import Response
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.base import Frailty, MarginalCumhaz
from bayesfrail.distributions.frailties.history import CensoringIntervals, History
from bayesfrail.io import columns
from bayesfrail.limits import MAX_ARRAY_CELLS, check_size
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.uncertainty import IntervalMethod
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.group_specific import UNKNOWN_LEVEL

StartTime: TypeAlias = float | Array  # a time at which rows are known to be alive: one for all, or one for each
# The summary of each row's residual life, and then the share of the parameter sets under which it is infinite.
ResidualLifeSummary: TypeAlias = Array  # (interval_method.n_columns + 1, n_rows)

_WORKING_ARRAY_CELLS = 300_000  # in one working array
_MIN_INTERVAL_CUMHAZ = 1e-300  # of the cumulative hazard across a censoring interval, whose log the likelihood takes


class MarginalCurve(NamedTuple):
    """The marginal cumulative hazard and the marginal hazard of some rows, as functions of an array of times."""

    cumhaz: Callable[[Array], Array]
    hazard: Callable[[Array], Array]


class NewRows(NamedTuple):
    """Encoded rows to predict for, with the hazard that can evaluate them.

    ``cluster`` is given if the prediction is conditional, with -1 for a cluster that the fit has not seen. ``frame``
    holds the columns that describe the rows.
    """

    hazard: "Hazard"
    rows: DesignRows
    cluster: Array | None
    frame: pd.DataFrame


class Hazard(ABC):
    """A fitted hazard at frailty 1, and the marginal curves that follow from it.

    Attributes
    ----------
    model : Model
    parameters : Parameters
        The parameter sets.
    interval_method : IntervalMethod
        How to reduce a quantity under each parameter set to an estimate and an interval.
    is_step_function : bool
        Whether the cumulative hazard is a step function.
    has_cure : bool
        Whether there is a cure fraction. The hazard at frailty 1 is then that of the uncured, and marginal
        survival levels off at ``cure_probability``.
    supports_start_per_row : bool
        Whether ``marginal_cumhaz_since`` and ``incidence`` can take rows with different starts in one call.
    imputations : tuple of Hazard
        For a pooled fit, the hazard of each imputed data set. This one then only encodes rows and chooses defaults,
        and its ``interval_method`` takes the parameter sets of them all in turn.
    """

    imputations: tuple["Hazard", ...] = ()
    is_step_function: bool
    has_cure = False
    supports_start_per_row = True

    def __init__(self, model: Model, parameters: Parameters, interval_method: IntervalMethod) -> None:
        self.model = model
        self.parameters = parameters
        self.interval_method = interval_method

    @abstractmethod
    def log_cumhaz(self, rows: DesignRows, times: Array) -> Array:
        """Return the log cumulative hazard at frailty 1."""

    @abstractmethod
    def log_hazard(self, rows: DesignRows, times: Array) -> Array:
        """Return the log hazard at frailty 1."""

    @abstractmethod
    def restricted_mean_life(
        self, rows: DesignRows, history: History, life: float, span: float, discount: float = 0.0
    ) -> Array:
        """Return the mean time that survivors to ``life`` live within the next ``span``, shape ``(n_sets, n_rows)``.

        Time is discounted to ``life`` at the continuous rate ``discount``. If that is 0, ``span`` may be infinite.
        """

    @property
    @abstractmethod
    def max_rows_per_batch(self) -> int:
        """The number of rows that one call of ``restricted_mean_life`` or ``residual_quantile`` should be held to."""

    @abstractmethod
    def residual_quantile(
        self, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        """Return the time after ``life`` by which a share ``p`` of the survivors will have failed."""

    @abstractmethod
    def residual_quantile_of_curve(
        self, curve: MarginalCurve, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        """Return the ``residual_quantile`` of another ``curve``, which must be near the curve of ``rows``."""

    def max_log_cumhaz_slope(self, rows: DesignRows) -> Array | float:
        """Return about the steepest slope of the log cumulative hazard in the predictor, shape ``(n_sets, n_rows)``."""
        return 1.0

    def has_finite_mean(self, rows: DesignRows, history: History) -> Array | bool:
        """Return whether the unrestricted mean life is finite, shape ``(n_sets, n_rows)``."""
        return True

    @abstractmethod
    def end_of_follow_up(self, rows: DesignRows) -> float:
        """Return the latest time at which the data are informative about all of ``rows``."""

    @abstractmethod
    def warn_if_past_follow_up(self, rows: DesignRows, times: Array) -> None:
        """Warn if the hazard is unknown at some of ``times``."""

    @abstractmethod
    def warn_if_mean_restricted(self) -> None:
        """Warn if this hazard cannot give a finite mean life over all time."""

    def cure_probability(self, rows: DesignRows, history: History, times: Array) -> Array:
        """Return the probability of being cured, given survival to each time."""
        raise ValueError("kind='cure' needs a cure fraction. End the formula with '; cure ~ 1', or '; cure ~ x'.")

    def baseline_jumps(self) -> Array:
        """Return a step baseline's jump at each slot of its ``EventTimeGrid``, shape ``(n_sets, n_slots)``."""
        raise NotImplementedError

    @property
    def frailty(self) -> Frailty:
        """The frailty distribution that this hazard's histories are integrated against."""
        return self.model.frailty

    @property
    def is_recurrent_by_event(self) -> dict[str, bool]:
        """A map from each event's name to whether the event can recur."""
        return {"event": False}

    def single_event_hazard(self, event: str | None) -> "Hazard":
        """Return the hazard of one event alone. Raise an error if the model has no such event."""
        self.model.data.event_index(event)
        return self

    def primary_hazard_and_rows(self, rows: DesignRows) -> tuple["Hazard", DesignRows]:
        """Return the hazard of the one event by which subjects are ranked, and ``rows`` as that event encodes them."""
        return self, rows

    def with_event_and_start(self, event: str | None, start: float) -> "Hazard":
        """Return a hazard whose marginal curves are those of ``event``, if named, for rows event-free at ``start``."""
        return self.single_event_hazard(event)

    def condition_on_history(self, history: TableLike) -> tuple["Hazard", TableLike]:
        """Return a hazard whose clusters' histories come from a user's table, and each cluster's last row in it."""
        raise ValueError("history= goes with a dict of formulas. For one event, fit {'event': formula}.")

    def with_interval_method(self, interval_method: IntervalMethod) -> "Hazard":
        """Return a copy that summarises its parameter sets, which must be draws, by another method."""
        other = copy.copy(self)
        other.interval_method = interval_method
        return other

    def take_parameter_sets(self, sets: RowSelection) -> "Hazard":
        """Return one event's hazard under some of its parameter sets. A step hazard's must be draws."""
        raise NotImplementedError

    def with_data(self, data: SurvivalData) -> "Hazard":
        """Return a copy that takes its clusters' histories from ``data``."""
        other = copy.copy(self)
        other.model = self.model.with_data(data)
        vars(other).pop("cluster_members", None)
        return other

    def encode_new_rows(self, newdata: TableLike, conditional: bool) -> NewRows:
        """Check and encode a user's new data."""
        data = self.model.data
        frame = columns.as_frame(newdata)
        rows = data.design.encode_new(frame)
        if not conditional:
            return NewRows(self, rows, None, frame)
        return NewRows(self, *assign_groups(data, rows, frame, self.needs_cluster_labels(conditional)), frame)

    def needs_cluster_labels(self, conditional: bool) -> bool:
        """Return whether new rows must name their clusters."""
        return self.model.frailty_structure.conditions_on_cluster(conditional) and self.model.data.is_clustered

    def predicts_new_member(self, clusters: Array) -> Array:
        """Return, for each cluster, whether ``conditional=True`` predicts for a new member beside those fitted."""
        return clusters != UNKNOWN_LEVEL

    def warn_of_derived_columns(self, name: str) -> None:  # noqa: B027
        """Warn if other inputs seem computed from the column ``name``, yet stay as fitted. A formula's never do."""

    def counterfactual_rows(self, name: str, value: Hashable) -> tuple["Hazard", DesignRows]:
        """Return a hazard, and for it to evaluate, the fitted rows with the column ``name`` set to ``value``."""
        return self, self.model.data.design.encode_counterfactual(name, value)

    def split_by_theta(self, stratum: Array) -> Iterator[tuple[Array, "Hazard"]]:
        """Yield the positions in ``stratum`` that share a ``theta``, with a hazard that has only that ``theta``.

        A custom model's ``theta`` may vary by stratum. Only a hazard with one ``theta`` can average over the frailty.
        """
        if not self.parameters.has_varying_theta:
            yield np.arange(len(stratum)), self
            return
        strata, stratum_index = np.unique(stratum, return_inverse=True)
        thetas, group = np.unique(self.parameters.theta[:, strata].T, axis=0, return_inverse=True)
        for k, theta in enumerate(thetas):
            hazard = copy.copy(self)
            hazard.parameters = replace(self.parameters, theta=np.ascontiguousarray(theta))
            yield np.flatnonzero(group[stratum_index] == k), hazard

    def batches_by_theta(self, stratum: Array, size: int) -> list[tuple[Array, "Hazard"]]:
        """Return the groups of ``split_by_theta``, cut into batches of at most ``size`` positions."""
        size = self.max_histories_per_batch(size)
        return [
            (positions[batch], hazard)
            for positions, hazard in self.split_by_theta(stratum)
            for batch in batch_slices(len(positions), size)
        ]

    def max_histories_per_batch(self, requested: int) -> int:
        """Return how many clusters' histories can be held at once in bounded memory, up to ``requested``."""
        return requested

    def chunk_size(self, cells_per_item: int = 1) -> int:
        """Return how many items fit in a working array, if each takes ``cells_per_item`` under every parameter set."""
        return max(_WORKING_ARRAY_CELLS // (len(self.parameters) * cells_per_item), 1)

    @property
    def incidence_batch_size(self) -> int:
        """The most pairs of a row and a time to give one call of ``incidence`` or ``failure_probability``."""
        return self.chunk_size()

    def check_n_times(self, count: int) -> None:
        """Raise an error if one array cannot hold ``count`` times under every parameter set."""
        check_size(len(self.parameters) * count, MAX_ARRAY_CELLS, "values to hold", "Ask for fewer times at once.")

    def chunks(self, count: int, cells_per_item: int = 1) -> list[slice]:
        """Return slices that cut ``count`` items into chunks of ``chunk_size``."""
        return batch_slices(count, self.chunk_size(cells_per_item))

    def linear_predictor(self, rows: DesignRows) -> Array:
        """Return the main linear predictor, shape ``(n_sets, n_rows, 1)``."""
        return self.model.event.linear_predictor(self.parameters, rows)[:, :, None]

    @np.errstate(over="ignore")
    def cumhaz(self, rows: DesignRows, times: Array) -> Array:
        """Return the cumulative hazard at frailty 1."""
        return np.exp(self.log_cumhaz(rows, times))

    def cumhaz_at_row_times(self, rows: DesignRows, times: Array) -> Array:
        """Return the cumulative hazard at frailty 1 at one time for each row, shape ``(n_sets, n_rows)``."""
        return self.cumhaz(rows, times[None, :, None])[:, :, 0]

    @np.errstate(invalid="ignore")
    def additional_exposure(self, rows: DesignRows, history: History, times: Array) -> Array:
        """Return the rows' cumulative hazard at frailty 1, less the part that their history has counted already."""
        cumhaz = self.cumhaz(rows, times)
        until = history.counted_until
        if until is None or not until.any():
            return cumhaz
        counted = np.where(until > 0, self.cumhaz_at_row_times(rows, until), 0.0)
        return np.maximum(cumhaz - counted[:, :, None], 0)

    def marginalize_frailty(self, history: History, cumhaz: Array) -> MarginalCumhaz:
        """Return the marginal cumulative hazard and the survivors' mean frailty, after ``cumhaz`` more exposure."""
        return self.model.frailty.marginal_cumhaz(history, cumhaz, self.parameters.theta)

    @np.errstate(over="ignore", invalid="ignore")
    def marginal_cumhaz(self, rows: DesignRows, history: History, times: Array) -> Array:
        """Return the cumulative hazard with the frailty averaged out, given the history."""
        return self.marginalize_frailty(history, self.additional_exposure(rows, history, times)).cumhaz

    @np.errstate(over="ignore", invalid="ignore")
    def marginal_hazard(self, rows: DesignRows, history: History, times: Array) -> Array:
        """Return the hazard at frailty 1 times the mean frailty of those still alive."""
        mean = self.marginalize_frailty(history, self.additional_exposure(rows, history, times)).frailty_mean
        hazard = np.exp(self.log_hazard(rows, times)) * mean
        return self._with_limit_at_time_zero(hazard, np.isinf(mean), rows, history)

    @np.errstate(invalid="ignore")
    def marginal_cumhaz_since(self, rows: DesignRows, history: History, start: StartTime, times: Array) -> Array:
        """Return the marginal cumulative hazard from ``start`` to each of a vector of times, or 0 before ``start``."""
        cumhaz = self.marginal_cumhaz(rows, history, times[None, None])
        if not np.any(start):
            return cumhaz
        row_start = np.reshape(start, (1, -1, 1))
        return np.maximum(cumhaz - np.where(row_start > 0, self.marginal_cumhaz(rows, history, row_start), 0.0), 0)

    def incidence(self, rows: DesignRows, history: History, start: StartTime, times: Array) -> Array:
        """Return the expected number of each event after ``start``, for a row that is event-free then.

        ``times`` is a vector, and the result has the shape ``(n_events, n_sets, n_rows, n_times)``.
        """
        return self.failure_probability(rows, history, start, times)[None]

    def failure_probability(self, rows: DesignRows, history: History, start: StartTime, times: Array) -> Array:
        """Return the probability of an event that ends follow-up, between ``start`` and each of a vector of times."""
        return -np.expm1(-self.marginal_cumhaz_since(rows, history, start, times))

    def mean_frailties(self, event: str | None) -> Array:
        """Return the mean multiplier of each fitted row's hazard of ``event``, given its cluster's data.

        The result has the shape ``(n_sets, n_rows)``.
        """
        data = self.single_event_hazard(event).model.data
        means = np.empty((len(self.parameters), len(data.cluster_labels)))
        for clusters, part in self.split_by_theta(data.rows.cluster_strata(data.cluster)):
            means[:, clusters] = self.frailty.integrate(self.history(clusters), part.parameters.theta).frailty_mean
        return means[:, data.cluster]

    def _with_limit_at_time_zero(self, hazard: Array, undefined: Array, rows: DesignRows, history: History) -> Array:
        """Replace a marginal ``hazard`` by its limit at time 0, if known, where the mean frailty is infinite."""
        return hazard

    def mean_failure_probability(self, rows: DesignRows, weights: Array, times: Array) -> Array:
        """Return the weighted mean probability that new subjects have failed by each of a vector of times.

        ``weights`` are the rows' shares, ``(n_rows,)`` or ``(n_sets, n_rows)``. The result is ``(n_sets, n_times)``.
        """
        return self.mean_failure_given_history(self.history(np.full(1, UNKNOWN_LEVEL)), rows, weights, times)

    def mean_failure_given_history(
        self, cluster_history: History, rows: DesignRows, weights: Array, times: Array
    ) -> Array:
        """Return ``mean_failure_probability`` for new members of one cluster, which has ``cluster_history``."""
        failed = np.zeros((len(self.parameters), len(times)))
        for part in progress_bar.track(self.chunks(len(rows), len(times))):
            chunk_rows = rows.take(part)
            history = cluster_history.take_clusters(np.zeros(len(chunk_rows), np.int64))
            for batch in self.chunks(len(times), len(chunk_rows)):
                probability = -np.expm1(-self.marginal_cumhaz(chunk_rows, history, times[None, None, batch]))
                failed[:, batch] += (weights[..., None, part] @ probability)[:, 0]
        return failed

    def summarize_residual_life(self, values: Array, level: float) -> ResidualLifeSummary:
        """Reduce ``values``, shape ``(n_sets, n_rows)``, to estimates and intervals."""
        return np.vstack([self.interval_method.summarise(values, level), np.isinf(values).mean(axis=0)])

    @cached_property
    def cluster_members(self) -> GroupRowIndex:
        """The index from clusters to their rows."""
        return GroupRowIndex(self.model.data.cluster)

    def history(self, clusters: Array) -> History:
        """Return the histories of ``clusters``. That of cluster -1 is empty."""
        if (clusters < 0).all():
            return History.empty(len(self.parameters), len(clusters))
        distinct, index = np.unique(clusters, return_inverse=True)
        members, owner = self.cluster_members.rows_of_groups(distinct)
        return self.history_from_rows(members, owner, len(distinct)).take_clusters(index)

    def history_from_rows(self, members: Array, owner: Array, n_histories: int, until: Array | None = None) -> History:
        """Return ``n_histories`` histories, made of the fitted rows at the positions ``members``.

        ``owner`` says which history each of those rows belongs to, and is sorted. ``until`` censors each of them.
        """
        data = self.model.data
        observed = data.response.take(members)
        if until is not None:
            observed = observed.censored_at(until)
        exposure = np.zeros((len(self.parameters), n_histories))
        interval_cumhaz = []
        for part in self.chunks(len(members)):
            rows = data.rows.take(members[part])
            response = observed.take(part)
            cumhaz = self.cumhaz_at_row_times(rows, response.time)
            if response.upper is not None:
                across = self.cumhaz_at_row_times(rows, response.upper) - cumhaz
                interval_cumhaz.append(np.maximum(across[:, response.is_interval_censored], _MIN_INTERVAL_CUMHAZ))
            if response.start is not None and not self.model.delayed_entry:
                cumhaz -= self.cumhaz_at_row_times(rows, response.start)
            owners, first_positions = np.unique(owner[part], return_index=True)
            exposure[:, owners] += np.add.reduceat(cumhaz, first_positions, axis=1)

        events = np.bincount(owner[observed.is_exact_event], minlength=n_histories)
        n_intervals = np.bincount(owner[observed.is_interval_censored], minlength=n_histories)
        if not n_intervals.any():
            return History(events, exposure)
        stops = np.cumsum(n_intervals)
        return History(events, exposure, CensoringIntervals(np.hstack(interval_cumhaz), stops - n_intervals, stops))

    def cumhaz_given_earlier_rows(self, rows: DesignRows, response: Response, cluster: Array) -> Array:
        """Return each row's marginal cumulative hazard from its entry, given the rows before it in its cluster.

        The rows are sorted by ``cluster``. The result is ``(n_sets, n_rows, 2)``: until the row's time, and until the
        latest that its event can have been.
        """
        at_time = self.cumhaz_at_row_times(rows, response.time)
        at_entry = np.zeros(at_time.shape) if response.start is None else self.cumhaz_at_row_times(rows, response.start)
        until_time = at_time - at_entry
        until_latest = until_time if response.upper is None else self.cumhaz_at_row_times(rows, response.last_seen)
        history = history_of_earlier_rows(response, cluster, until_time, until_latest)
        if self.model.delayed_entry:  # the whole cluster is known to have survived to its entry times
            _, first_rows = np.unique(cluster, return_index=True)
            before_entry = np.add.reduceat(at_entry, first_rows, axis=1)
            history = replace(history, exposure=history.exposure + before_entry[:, cluster])

        exposures = np.stack([until_time, until_latest], axis=2)
        cumhaz = np.empty(exposures.shape)
        for indices, part in self.split_by_theta(rows.stratum):
            cumhaz[:, indices] = part.marginalize_frailty(history.take_clusters(indices), exposures[:, indices]).cumhaz
        return cumhaz


def _sum_before(values: Array, first: Array) -> Array:
    """Sum ``values``, ``(..., n_rows)``, over the rows before each in its cluster, which begins at row ``first``."""
    running = np.cumsum(values, axis=-1) - values
    return np.maximum(running - running[..., first], 0)


def history_of_earlier_rows(response: Response, cluster: Array, exposure: Array, until_latest: Array) -> History:
    """Return a history for each row, made of the rows before it in its cluster. The rows are sorted by ``cluster``.

    ``exposure`` is each row's until its time, and ``until_latest`` that until the end of its censoring interval, if it
    has one. Both are ``(n_sets, n_rows)``.
    """
    first = np.searchsorted(cluster, cluster)
    intervals = None
    if response.upper is not None:
        is_interval = response.is_interval_censored
        n_earlier = np.cumsum(is_interval) - is_interval
        across = np.maximum(until_latest[:, is_interval] - exposure[:, is_interval], _MIN_INTERVAL_CUMHAZ)
        intervals = CensoringIntervals(across, n_earlier[first], n_earlier)
    events = _sum_before(response.is_exact_event.astype(np.int64), first)
    return History(events, _sum_before(exposure, first), intervals)


class Survivors:
    """Rows that have survived to the time ``life``.

    Attributes
    ----------
    cumhaz_so_far : array
        The cumulative hazard at ``life``, at frailty 1, shape ``(n_sets, n_rows, 1)``.
    history : History
        The histories of the rows' clusters, with that survival added.
    """

    @np.errstate(all="ignore")
    def __init__(self, hazard: Hazard, rows: DesignRows, history: History, life: float) -> None:
        self._hazard = hazard
        self.rows = rows
        self.life = life
        self.cumhaz_so_far = hazard.cumhaz(rows, np.full((1, 1, 1), life))
        self.history = history.with_extra_exposure(hazard.additional_exposure(rows, history, np.full((1, 1, 1), life)))

    @np.errstate(all="ignore")
    def marginalize_frailty(self, times: Array) -> MarginalCumhaz:
        """Return the marginal cumulative hazard from ``life`` to later ``times``, and the mean frailty at each."""
        exposure = np.maximum(self._hazard.cumhaz(self.rows, times) - self.cumhaz_so_far, 0)
        return self._hazard.marginalize_frailty(self.history, exposure)

    def survival(self, times: Array) -> Array:
        """Return the share of the survivors that are still alive at later ``times``."""
        return np.exp(-self.marginalize_frailty(times).cumhaz)
