"""A model of some data: its laws, and the centred scale on which it is fitted."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data import columns, subjects
from bayesfrail.data.design import Rows
from bayesfrail.data.subjects import Subjects
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import whole_repeats
from bayesfrail.errors import warn
from bayesfrail.laws.baseline import Baseline
from bayesfrail.laws.effects import Shift, get_effects
from bayesfrail.laws.flexible import FLEXIBLE
from bayesfrail.laws.frailties import NO_FRAILTY, Frailty
from bayesfrail.laws.lifetimes import LIFETIMES

NONPARAMETRIC = "nonparametric"
BASELINES = [*LIFETIMES, *FLEXIBLE, NONPARAMETRIC]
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

    def shifts(self, centre_predictor: Any, log_unit: Any = None) -> Shift:
        """From the kernel's law to the user's, given the linear predictor at the centre."""
        unit = self.scale.log_unit if log_unit is None else log_unit
        return get_effects(self.effects).shift(-centre_predictor, unit)

    def linked(self, parameters: Parameters) -> Array:
        """The baseline's parameters at covariates 0, on their link scales: values by parameters by strata."""
        at_centre = (parameters.beta @ self.scale.centre[:-1] + self.scale.centre[-1])[:, None]
        with np.errstate(all="ignore"):
            return np.stack(
                self.baseline.to_user(list(np.moveaxis(parameters.phi, 2, 0)), self.shifts(at_centre)), axis=1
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
                    p.link.invert(v) for p, v in zip(self.baseline.parameters, self.linked(parameters).swapaxes(0, 1))
                ]
        return np.column_stack(parts + [parameters.theta] * self.has_frailty)

    @cached_property
    def subjects(self) -> Subjects:
        data = self.data
        if data.named_subjects is not None:
            return data.named_subjects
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
