"""A fitted hazard under each of several parameter values. Arrays are values by rows by times."""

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
from bayesfrail._types import Array, TableLike
from bayesfrail.data.new_rows.memberships import assign_groups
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

_CELLS = 300_000  # in one working array
MIN_INTERVAL_CUMHAZ = 1e-300  # of the cumulative hazard across a censoring interval, whose log the likelihood takes


class ResidualLifeSummary(NamedTuple):
    """A residual life by row, and the share of the parameter values under which it is infinite."""

    estimate: Array
    lower: Array
    upper: Array
    infinite_share: Array


class MarginalCurve(NamedTuple):
    """The marginal cumulative hazard of some rows and its slope, as functions of times."""

    cumhaz: Callable[[Array], Array]
    hazard: Callable[[Array], Array]


class NewRows(NamedTuple):
    """Rows that were not fitted, with the hazard that knows them.

    ``cluster`` is given if the answer is conditional, with -1 for one that the fit has not seen. ``frame`` holds the
    columns that describe the rows.
    """

    hazard: "Hazard"
    rows: DesignRows
    cluster: Array | None
    frame: pd.DataFrame


class Hazard(ABC):
    """The hazard at frailty 1, and what the frailty makes of it.

    Attributes
    ----------
    model : Model
    parameters : Parameters
    spread : Spread
        What the parameter values are, and so how to reduce an answer under each to an estimate and an interval.
    steps : bool
        Whether the cumulative hazard is a step function.
    takes_start_by_row : bool
        Whether ``since`` and ``incidence`` can take rows with different starts in one call.
    """

    is_step_function: bool
    supports_start_per_row = True

    def __init__(self, model: Model, parameters: Parameters, spread: IntervalMethod) -> None:
        self.model = model
        self.parameters = parameters
        self.interval_method = spread

    @abstractmethod
    def log_cumhaz(self, rows: DesignRows, times: Array) -> Array:
        """At frailty 1."""

    @abstractmethod
    def log_hazard(self, rows: DesignRows, times: Array) -> Array:
        """At frailty 1."""

    @abstractmethod
    def restricted_mean_life(self, rows: DesignRows, history: History, life: float, span: float) -> Array:
        """Values by rows: the mean time lived in the ``span`` after ``life``, which may be endless, by those alive."""

    @property
    @abstractmethod
    def max_rows_per_batch(self) -> int:
        """How many ``area`` and ``quantile`` should be asked for."""

    @abstractmethod
    def residual_quantile(
        self, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        """How long after ``life`` a share ``p`` of those alive will have failed."""

    @abstractmethod
    def residual_quantile_of_curve(
        self, curve: MarginalCurve, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        """As ``quantile``, but of another ``curve`` that is near these rows' own."""

    def max_log_cumhaz_slope(self, rows: DesignRows) -> Array | float:
        """Values by rows: about the most by which a unit of the predictor changes the log cumulative hazard."""
        return 1.0

    def has_finite_mean(self, rows: DesignRows, history: History) -> Array | bool:
        """Values by rows: whether an endless area is finite."""
        return True

    @abstractmethod
    def end_of_follow_up(self, rows: DesignRows) -> float:
        """Up to which the data say something of all these rows."""

    @abstractmethod
    def warn_if_past_follow_up(self, rows: DesignRows, times: Array) -> None:
        """Say so if the hazard is unknown at some of these times."""

    @abstractmethod
    def warn_if_mean_restricted(self) -> None:
        """Say so if an endless area stops short."""

    def cure_probability(self, rows: DesignRows, history: History, times: Array) -> Array:
        """The chance of being in the cured share, given survival to each time."""
        raise ValueError("kind='cure' needs a cure fraction. End the formula with '; cure ~ 1', or '; cure ~ x'.")

    def baseline_jumps(self) -> Array:
        """Values by slots, if the cumulative hazard is a step function."""
        raise NotImplementedError

    @property
    def frailty(self) -> Frailty:
        """The law that takes this hazard's histories."""
        return self.model.frailty

    @property
    def is_recurrent_by_event(self) -> dict[str, bool]:
        """For each event by its name, whether it can happen again."""
        return {"event": False}

    def single_event_hazard(self, event: str | None) -> "Hazard":
        """That of one event alone, at frailty 1."""
        self.model.event_index(event)
        return self

    def primary_hazard_and_rows(self, rows: DesignRows) -> tuple["Hazard", DesignRows]:
        """That of the one event by which subjects are ordered, and the rows as it encodes them."""
        return self, rows

    def with_event_and_start(self, event: str | None, start: float) -> "Hazard":
        """The one whose marginal curves are an event's own, if one is named, for those still free at ``start``."""
        return self.single_event_hazard(event)

    def condition_on_history(self, history: TableLike) -> tuple["Hazard", TableLike]:
        """The one that knows its clusters from other rows than those fitted; and each such cluster's last row."""
        raise ValueError("history= goes with a dict of formulas. For one event, fit {'event': formula}.")

    def with_data(self, data: SurvivalData) -> "Hazard":
        """The same hazard, with its histories from other data."""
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
        """Whether new rows must name their clusters."""
        return self.model.frailty_structure.conditions_on_cluster(conditional) and self.model.data.is_clustered

    def predicts_new_member(self, clusters: Array) -> Array:
        """For each cluster, whether ``conditional=True`` predicts for a new member beside those fitted."""
        return clusters != UNKNOWN_LEVEL

    def counterfactual_rows(self, name: str, value: Hashable) -> tuple["Hazard", DesignRows]:
        """The rows fitted, as if a column had one value in all of them; and the hazard that knows those."""
        return self, self.model.data.design.encode_counterfactual(name, value)

    def split_by_theta(self, stratum: Array) -> Iterator[tuple[Array, "Hazard"]]:
        """Of things in these strata, the places of those that share a ``theta``, and the hazard that has only that.

        What averages over the frailty must be asked of such a hazard.
        """
        if not self.parameters.has_varying_theta:
            yield np.arange(len(stratum)), self
            return
        strata, among = np.unique(stratum, return_inverse=True)
        thetas, group = np.unique(self.parameters.theta[:, strata].T, axis=0, return_inverse=True)
        for k, theta in enumerate(thetas):
            own = copy.copy(self)
            own.parameters = replace(self.parameters, theta=np.ascontiguousarray(theta))
            yield np.flatnonzero(group[among] == k), own

    def batches_by_theta(self, stratum: Array, size: int) -> list[tuple[Array, "Hazard"]]:
        """As ``alike``, but no more than ``size`` things in each."""
        size = self.max_histories_per_batch(size)
        return [
            (places[some], own)
            for places, own in self.split_by_theta(stratum)
            for some in batch_slices(len(places), size)
        ]

    def max_histories_per_batch(self, wanted: int) -> int:
        """How many clusters' histories keep memory bounded, up to those ``wanted``."""
        return wanted

    def chunk_size(self, each: int = 1) -> int:
        """How many things keep memory bounded, at ``each`` cells a thing and parameter value."""
        return max(_CELLS // (len(self.parameters) * each), 1)

    def check_n_times(self, count: int) -> None:
        """Refuse more times than one array can hold under every parameter value."""
        check_size(len(self.parameters) * count, MAX_ARRAY_CELLS, "values to hold", "Ask for fewer times at once.")

    def chunks(self, count: int, each: int = 1) -> list[slice]:
        """Slices of ``count`` things, each of the ``chunk_size``."""
        return batch_slices(count, self.chunk_size(each))

    def linear_predictor(self, rows: DesignRows) -> Array:
        """With one time."""
        return self.model.event.linear_predictor(self.parameters, rows)[:, :, None]

    @np.errstate(over="ignore")
    def cumhaz(self, rows: DesignRows, times: Array) -> Array:
        """At frailty 1."""
        return np.exp(self.log_cumhaz(rows, times))

    def cumhaz_at_row_times(self, rows: DesignRows, times: Array) -> Array:
        """Values by rows, each row at its own time."""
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
        """Given a history and ``cumhaz`` more exposure."""
        return self.model.frailty.marginal_cumhaz(history, cumhaz, self.parameters.theta)

    @np.errstate(over="ignore", invalid="ignore")
    def marginal_cumhaz(self, rows: DesignRows, history: History, times: Array) -> Array:
        """With the frailty averaged out, given a history."""
        return self.marginalize_frailty(history, self.additional_exposure(rows, history, times)).cumhaz

    @np.errstate(over="ignore", invalid="ignore")
    def marginal_hazard(self, rows: DesignRows, history: History, times: Array) -> Array:
        """The hazard at frailty 1, times the mean frailty of those still alive."""
        mean = self.marginalize_frailty(history, self.additional_exposure(rows, history, times)).frailty_mean
        hazard = np.exp(self.log_hazard(rows, times)) * mean
        return self._with_limit_at_time_zero(hazard, np.isinf(mean), rows, history)

    @np.errstate(invalid="ignore")
    def marginal_cumhaz_since(self, rows: DesignRows, history: History, start: StartTime, times: Array) -> Array:
        """The marginal cumulative hazard from ``start`` to each of a vector of times. It is 0 before ``start``."""
        cumhaz = self.marginal_cumhaz(rows, history, times[None, None])
        if not np.any(start):
            return cumhaz
        by_row = np.reshape(start, (1, -1, 1))
        return np.maximum(cumhaz - np.where(by_row > 0, self.marginal_cumhaz(rows, history, by_row), 0.0), 0)

    def incidence(self, rows: DesignRows, history: History, start: StartTime, times: Array) -> Array:
        """Events by values by rows by times: how many of each are expected after ``start``, for one still free then."""
        return -np.expm1(-self.marginal_cumhaz_since(rows, history, start, times))[None]

    def mean_frailties(self, event: str | None) -> Array:
        """By row, under the only value: the mean of what multiplies an event's hazard, given the cluster's data."""
        data = self.single_event_hazard(event).model.data
        (means,) = self.frailty.integrate(
            self.history(np.arange(len(data.cluster_labels))), self.parameters.theta
        ).frailty_mean
        return means[data.cluster]

    def _with_limit_at_time_zero(self, hazard: Array, undefined: Array, rows: DesignRows, history: History) -> Array:
        """A marginal hazard, with its limit at time 0 wherever the frailty's mean is infinite, if that is known."""
        return hazard

    def mean_failure_probability(self, rows: DesignRows, shares: Array, times: Array) -> Array:
        """Values by times: how many of some new subjects will have failed, if each row stands for a share of them.

        The ``shares`` may be values by rows.
        """
        return self.mean_failure_given_history(self.history(np.full(1, UNKNOWN_LEVEL)), rows, shares, times)

    def mean_failure_given_history(self, shared: History, rows: DesignRows, shares: Array, times: Array) -> Array:
        """Return ``failed_share`` for new members of one cluster, which has the ``shared`` history."""
        failed = np.zeros((len(self.parameters), len(times)))
        for part in progress_bar.track(self.chunks(len(rows), len(times))):
            some = rows.take(part)
            history = shared.take_clusters(np.zeros(len(some), np.int64))
            for batch in self.chunks(len(times), len(some)):
                each = -np.expm1(-self.marginal_cumhaz(some, history, times[None, None, batch]))
                failed[:, batch] += (shares[..., None, part] @ each)[:, 0]
        return failed

    def summarize_residual_life(self, values: Array, level: float) -> ResidualLifeSummary:
        """From a residual life under each parameter value."""
        return ResidualLifeSummary(*self.interval_method.summarise(values, level), np.isinf(values).mean(axis=0))

    @cached_property
    def cluster_members(self) -> GroupRowIndex:
        """The index from clusters to their rows."""
        return GroupRowIndex(self.model.data.cluster)

    def history(self, clusters: Array) -> History:
        """What these clusters have shown. Cluster -1 has shown nothing."""
        if (clusters < 0).all():
            return History.empty(len(self.parameters), len(clusters))
        distinct, back = np.unique(clusters, return_inverse=True)
        return self.history_from_rows(*self.cluster_members.rows_of_groups(distinct), len(distinct)).take_clusters(back)

    def history_from_rows(self, members: Array, owner: Array, count: int, until: Array | None = None) -> History:
        """Return ``count`` histories, made of the fitted rows ``members``.

        ``owner`` says which history each of those rows belongs to, and is sorted. ``until`` censors each of them.
        """
        data = self.model.data
        observed = data.response.take(members)
        if until is not None:
            observed = observed.censored_at(until)
        exposure = np.zeros((len(self.parameters), count))
        gaps = []
        for part in self.chunks(len(members)):
            rows = data.rows.take(members[part])
            outcome = observed.take(part)
            cumhaz = self.cumhaz_at_row_times(rows, outcome.time)
            if outcome.upper is not None:
                across = self.cumhaz_at_row_times(rows, outcome.upper) - cumhaz
                gaps.append(np.maximum(across[:, outcome.is_interval_censored], MIN_INTERVAL_CUMHAZ))
            if outcome.start is not None and not self.model.delayed_entry:
                cumhaz -= self.cumhaz_at_row_times(rows, outcome.start)
            owners, firsts = np.unique(owner[part], return_index=True)
            exposure[:, owners] += np.add.reduceat(cumhaz, firsts, axis=1)

        events = np.bincount(owner[observed.is_exact_event], minlength=count)
        bracketed = np.bincount(owner[observed.is_interval_censored], minlength=count)
        if not bracketed.any():
            return History(events, exposure)
        last = np.cumsum(bracketed)
        return History(events, exposure, CensoringIntervals(np.hstack(gaps), last - bracketed, last))


class Survivors:
    """Rows that have lived to the time ``life``.

    Attributes
    ----------
    lived : array
        Their cumulative hazard by then, at frailty 1.
    history : History
        Their clusters', with that survival added.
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
        """From ``life`` to later times."""
        since = np.maximum(self._hazard.cumhaz(self.rows, times) - self.cumhaz_so_far, 0)
        return self._hazard.marginalize_frailty(self.history, since)

    def survival(self, times: Array) -> Array:
        """The share of them that is still alive at later times."""
        return np.exp(-self.marginalize_frailty(times).cumhaz)
