"""A model of some data: its laws, and the centred scale on which it is fitted."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesfrail._decimals import widen
from bayesfrail._types import Array
from bayesfrail.data import columns, subjects
from bayesfrail.data.design import Rows, check_rank
from bayesfrail.data.outcome import EVENT
from bayesfrail.data.subjects import Subjects
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import weighted_quantiles, weighted_sd, whole_repeats
from bayesfrail.errors import DataError, check_count, choose, warn
from bayesfrail.laws.baseline import Baseline
from bayesfrail.laws.flexible import FLEXIBLE
from bayesfrail.laws.frailties import NO_FRAILTY, Frailty, get_frailty
from bayesfrail.laws.lifetimes import ALIASES, LIFETIMES

NONPARAMETRIC = "nonparametric"
BASELINES = [*LIFETIMES, *FLEXIBLE, NONPARAMETRIC]
MAX_KNOTS = 50
MAX_PARAMETERS = 1000
_MOST_WRITTEN_ROWS = 500_000  # a hundred replicates of so many take about 2 GB


@dataclass(frozen=True)
class Parameters:
    """Several values of a model's parameters, along the first axis: posterior draws, say."""

    beta: Array  # on the user's scale
    phi: Array  # values by strata by the baseline kernel's parameters
    theta: Array

    def __len__(self) -> int:
        return len(self.theta)

    def take(self, chosen: Any) -> "Parameters":
        return Parameters(self.beta[chosen], self.phi[chosen], self.theta[chosen])


@dataclass(frozen=True)
class Scale:
    """The subject and the unit of time that the kernel's parameters refer to."""

    centre: list[float]  # of each covariate, and last of the offset
    log_unit: float = 0.0
    spread: float = 1.0  # of the log event times
    knots: list[float] | None = None  # with the end of follow-up last


@dataclass(frozen=True)
class Model:
    data: SurvivalData
    baseline_name: str
    frailty: Frailty
    effects: str
    delayed_entry: bool
    scale: Scale

    @property
    def parametric(self) -> bool:
        return self.baseline_name != NONPARAMETRIC

    @property
    def aft(self) -> bool:
        return self.effects == "aft"

    @property
    def has_frailty(self) -> bool:
        return self.frailty is not NO_FRAILTY

    @cached_property
    def baseline(self) -> Baseline:
        if self.scale.knots is None:
            return LIFETIMES[self.baseline_name]
        knots = np.array(self.scale.knots) / math.exp(self.scale.log_unit)
        return FLEXIBLE[self.baseline_name](knots[:-1], knots[-1], smooth=self.aft)

    @property
    def terms(self) -> list[str]:
        return self.data.design.names

    @property
    def strata(self) -> int:
        return len(self.data.design.strata)

    def in_strata(self, name: str) -> list[str]:
        """A baseline parameter's label in each stratum."""
        if not self.data.formula.strata:
            return [name]
        return [f"{name[:-1]}, {s}]" if name.endswith("]") else f"{name}[{s}]" for s in self.data.design.strata]

    @property
    def labels(self) -> list[str]:
        """The rows of a summary."""
        baseline = (
            [label for p in self.baseline.parameters for label in self.in_strata(p.name)] if self.parametric else []
        )
        return [*(f"beta[{term}]" for term in self.terms), *baseline, *["theta"] * self.has_frailty]

    def centred(self, rows: Rows) -> tuple[Array, Array]:
        """The covariates and the offset."""
        centre = np.array(self.scale.centre)
        return rows.X - centre[:-1, None], rows.offset - centre[-1]

    def predictor(self, beta: Array, rows: Rows) -> Array:
        """The centred linear predictor, values by rows."""
        X, offset = self.centred(rows)
        return beta @ X + offset

    def shifts(self, centre_predictor: Any, log_unit: Any = None) -> tuple[Any, Any]:
        """``time_shift`` and ``hazard_shift``, given the linear predictor at the centre."""
        unit = self.scale.log_unit if log_unit is None else log_unit
        return (unit - centre_predictor, 0.0) if self.aft else (unit, -centre_predictor)

    def linked(self, parameters: Parameters) -> Array:
        """The baseline's parameters at covariates 0, on their link scales: values by parameters by strata."""
        at_centre = (parameters.beta @ self.scale.centre[:-1] + self.scale.centre[-1])[:, None]
        with np.errstate(all="ignore"):
            return np.stack(
                self.baseline.to_user(list(np.moveaxis(parameters.phi, 2, 0)), *self.shifts(at_centre)), axis=1
            )

    def ordered(self, parameters: Parameters) -> Array:
        """Values by ``labels``, with the baseline's on their link scales, where they cannot overflow."""
        baseline = [self.linked(parameters).reshape(len(parameters), -1)] if self.parametric else []
        return np.column_stack([parameters.beta, *baseline, *[parameters.theta] * self.has_frailty])

    def reported(self, parameters: Parameters) -> Array:
        """The user's parameters, values by ``labels``."""
        parts = [parameters.beta]
        if self.parametric:
            with np.errstate(over="ignore"):
                parts += [
                    p.from_link(v) for p, v in zip(self.baseline.parameters, self.linked(parameters).swapaxes(0, 1))
                ]
        return np.column_stack(parts + [parameters.theta] * self.has_frailty)

    @cached_property
    def subjects(self) -> Subjects:
        data = self.data
        if data.subject is not None:
            return subjects.by_column(data.frame[data.subject], data.outcome, data.cluster)
        if data.outcome.start is None:
            return subjects.unlinked(data.outcome)
        cluster = data.cluster if data.clustered else None
        return subjects.by_time(data.outcome, cluster, data.rows.kinds(), self.delayed_entry)

    def link_subjects(self) -> Subjects:
        """The rows linked into subjects, for an answer that counts those. It warns where the links are guesses."""
        linked = self.subjects
        if linked.unsettled.size:
            guess = "linked where they join end to start" if self.data.clustered else "counted as subjects"
            warn(
                f"The data do not show which (start, stop] rows are one subject's: see rows "
                f"{columns.few(self.data.frame.index[linked.unsettled])}. Rows are {guess}, which may be wrong. "
                "Fit with subject= naming a column that identifies each subject."
            )
        return linked

    def with_data(self, **changes: Any) -> "Model":
        return replace(self, data=replace(self.data, **changes))

    def written_out(self) -> "Model":
        """The model of the data that its counts stand for, for what must simulate each copy of a cluster."""
        data = self.data
        total = data.weights.given.sum()
        if (data.weights.given == 1).all():
            return self
        most = max(_MOST_WRITTEN_ROWS, len(data.cluster))
        if data.weights.kind != "counts" or total > most:
            warn(
                f"Simulating needs whole counts, of at most about {most:,} rows in all. Those of "
                f"'{data.weights.name}' are rounded to such, so the replicates vary more or less than they should."
            )
        repeats = whole_repeats(data.cluster_copies, most * data.cluster_copies.sum() / total)
        return replace(self, data=data.written_out(repeats))

    def describe(self) -> str:
        frailty = f"{self.frailty.name} frailty" if self.has_frailty else "no frailty"
        effects = "accelerated failure time" if self.aft else "proportional hazards"
        return f"{self.baseline_name} baseline, {effects}, {frailty}" + ", delayed entry" * self.delayed_entry


def _time_scale(data: SurvivalData) -> tuple[float, float]:
    """The log scale and the reciprocal shape of a rough Weibull fit."""
    outcome = data.outcome
    time = outcome.midpoint
    weights = data.weights.row
    if not (time > 0).any():
        raise DataError(
            f"Column '{data.name('time', 'lower')}' is 0 in every row: there is no follow-up to learn from."
        )
    with np.errstate(divide="ignore"):
        log_time = np.log(time)
        failures = weights[outcome.event].sum()
        spread = weighted_sd(log_time[outcome.event], weights[outcome.event]) if failures > 2 else 0.0
        spread = spread if spread > 1e-7 else 1.0
        top = log_time.max()
        exposure = np.exp((log_time - top) / spread)
        if outcome.start is not None:
            exposure -= np.exp((np.log(outcome.start) - top) / spread)
    return float(top + spread * math.log(np.sum(exposure * weights) / max(failures, 0.5))), spread


def _knots(knots: Any, default: int, data: SurvivalData) -> list[float]:
    outcome = data.outcome
    end = float(max(outcome.time.max(), 0 if outcome.upper is None else outcome.upper.max()))
    if knots is None or np.ndim(knots) == 0:
        informative = outcome.event if outcome.event.any() else outcome.time > 0
        times = outcome.midpoint[informative]
        weights = data.weights.row[informative]
        events = max(weights.sum(), len(times))
        count = min(default, int(events // 4)) if knots is None else check_count("knots", knots, least=0)
        placed = weighted_quantiles(times, weights, np.arange(1, min(count, MAX_KNOTS + 1) + 1) / (count + 1))
        placed = placed if count > MAX_KNOTS else np.unique(placed[placed < times.max()])
    else:
        placed = data.clock.snap(np.sort(widen(np.asarray(knots))))
        if placed.ndim != 1 or not np.all(np.diff([0, *placed, end]) > 0):
            raise ValueError(
                f"knots must be a count, or distinct times above 0 and below the last time, {end:g}; got {knots!r}."
            )
    if len(placed) > MAX_KNOTS:
        raise ValueError(f"The limit is {MAX_KNOTS} knots. For a freer baseline use baseline='nonparametric'.")
    return [*placed.tolist(), end]


def check_response(data: SurvivalData, parametric: bool, frailty: Frailty, delayed_entry: bool) -> None:
    outcome, index = data.outcome, data.frame.index
    if outcome.upper is not None and not parametric:
        raise ValueError("Interval-censored data need a parametric baseline, such as baseline='weibull' or 'spline'.")
    if outcome.upper is not None and frailty.density is None:
        raise ValueError(
            f"The {frailty.name} frailty has no density in closed form, which interval and left censoring need. "
            "Use frailty='gamma', 'invgauss' or 'lognormal'."
        )
    if parametric and (instant := (outcome.time == 0) & (outcome.status == EVENT)).any():
        remedy = "A parametric model gives that no probability: use a small positive time, or Interval(0, t)."
        columns.refuse(data.name("time", "lower"), "has an event at time 0", index, instant, remedy)
    if (
        frailty.most_events < len(index)
        and (events := np.bincount(data.cluster, outcome.event)).max() > frailty.most_events
    ):
        raise DataError(
            f"Cluster {columns.few(data.clusters[events > frailty.most_events])} of '{data.cluster_name}' has "
            "up to "
            f"{events.max():,.0f} events; the limit for the {frailty.name} frailty is {frailty.most_events:,}. "
            "Use frailty='gamma', 'invgauss' or 'lognormal'."
        )
    if delayed_entry and outcome.start is None:
        raise ValueError("delayed_entry=True needs entry times: write the response as Surv(entry, exit, status).")
    if delayed_entry and frailty is not NO_FRAILTY:
        if not parametric:
            raise ValueError(
                "delayed_entry=True with a frailty needs a parametric baseline, such as 'spline': it depends on the "
                "hazard before entry, which a nonparametric baseline cannot estimate."
            )
        _check_one_row_each(data)


def _check_one_row_each(data: SurvivalData) -> None:
    """Delayed entry conditions a frailty on surviving to the start of every row, as if each were a subject."""
    remedy = (
        "delayed_entry=True treats every row as a separate subject; for recurrent events or split rows leave it False."
    )
    if data.subject is not None:
        linked = subjects.by_column(data.frame[data.subject], data.outcome, data.cluster)
        if (later := linked.follows(np.ones(len(data.cluster), bool))).any():
            columns.refuse(data.subject, "names a subject again", data.frame.index, later, remedy)
        return
    follows = subjects.joins(data.cluster, data.outcome) > 0
    if follows.mean() > subjects.CHANCE_JOINS or subjects.joins(data.cluster, data.outcome, ~data.outcome.event).any():
        warn(
            f"{follows.sum():,} rows start where another row of their cluster stops. {remedy} "
            "If they are separate subjects, say so with subject=."
        )


def specify(
    data: SurvivalData, *, baseline: str, frailty: str | None, effects: str | None, delayed_entry: bool, knots: Any
) -> Model:
    """Check the options against the data, and choose the scale."""
    name = choose("baseline", baseline, [*BASELINES, *ALIASES])
    name = ALIASES.get(name, name)
    family = LIFETIMES.get(name) or FLEXIBLE.get(name)
    law = get_frailty(("gamma" if data.clustered else "none") if frailty is None else frailty)
    effects = choose("effects", (family.effects if family else "ph") if effects is None else effects, ["ph", "aft"])
    if not isinstance(delayed_entry, bool | np.bool_):
        raise ValueError(f"delayed_entry must be True or False, not {delayed_entry!r}.")
    if family is None and effects != "ph":
        raise ValueError(
            "The nonparametric baseline takes effects='ph' only. For 'aft', name a baseline such as 'weibull'."
        )
    if knots is not None and name not in FLEXIBLE:
        raise ValueError(f"knots belong to the baselines {' and '.join(map(repr, FLEXIBLE))}, not to {name!r}.")
    check_response(data, family is not None, law, bool(delayed_entry))
    if data.weights.sampled and law is not NO_FRAILTY:
        data.check_weights_by_cluster("With a frailty, give each cluster one weight; or pass frailty='none'.")
    rows = data.rows
    check_rank(rows, data.design.names)

    # Centring must not change the model, as it would under ph for a family that is not closed under it.
    movable = family is None or effects == "aft" or family.proportional
    centre = [float(np.average(x, weights=data.weights.row)) * movable for x in (*rows.X, rows.offset)]
    placed = _knots(knots, FLEXIBLE[name].default_knots, data) if name in FLEXIBLE else None
    scale = Scale(centre) if family is None else Scale(centre, *_time_scale(data), placed)
    model = Model(data, name, law, effects, bool(delayed_entry), scale)
    if family is not None and model.strata * model.baseline.size > MAX_PARAMETERS:
        raise DataError(
            f"strata({', '.join(map(str, data.formula.strata))}) makes {model.strata:,} baselines; the limit is "
            f"{MAX_PARAMETERS:,} baseline parameters in all. Use cluster(), or the nonparametric baseline."
        )
    return model
