"""Predictions, residual life and frailties, worked out a bounded chunk at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._types import Array, Selection, Table
from bayesfrail.data.design import Rows
from bayesfrail.errors import check_fraction, choose, warn
from bayesfrail.laws.history import History
from bayesfrail.laws.residual import check_times
from bayesfrail.likelihood.model import Model
from bayesfrail.limits import check_curves
from bayesfrail.results import areas
from bayesfrail.results.hazards import Hazard, ParametricHazard
from bayesfrail.results.steps import StepHazard

COLUMNS = ["estimate", "lower", "upper"]


@dataclass(frozen=True)
class Targets:
    """Rows to predict for, with each distinct combination of covariates and cluster held once."""

    rows: Rows
    cluster: Array  # -1 where nothing is known of it
    back: Array  # from each original row to its distinct one
    index: pd.Index

    @classmethod
    def among(cls, rows: Rows, cluster: Array | None = None) -> "Targets":
        cluster = np.full(len(rows), -1) if cluster is None else cluster
        back = rows.kinds(cluster)
        example = np.empty(back.max() + 1, np.int64)
        example[back] = np.arange(len(rows))
        return cls(rows.take(example), cluster[example], back, rows.index)

    @classmethod
    def fitted(cls, model: Model, chosen: Selection, conditional: bool) -> "Targets":
        """Some of the rows fitted."""
        known = conditional and model.has_frailty
        return cls.among(model.data.rows.take(chosen), model.data.cluster[chosen] if known else None)

    @classmethod
    def of(cls, model: Model, newdata: Table, conditional: bool) -> "Targets":
        """The rows of ``newdata``, or all those fitted."""
        if newdata is None:
            return cls.fitted(model, slice(None), conditional)
        rows = model.data.design.encode_new(newdata)
        known = conditional and model.has_frailty and model.data.clustered
        return cls.among(rows, model.data.find_clusters(newdata) if known else None)

    def table(self, hazard: Hazard, name: str, asked: Array, cost: int, answer: Callable[..., Any]) -> pd.DataFrame:
        """The long table of ``answer(rows, history, points)``, a list of arrays of rows by points."""
        check_curves(len(self.back), len(asked))
        points = hazard.model.data.clock.snap(asked)
        hazard.warn_unknown(self.rows, points)
        found: Any = None
        for part in hazard.chunks(len(self.rows), cost or len(points)):
            rows, history = self.rows.take(part), hazard.history(self.cluster[part])
            for some in (
                [slice(k, k + 1) for k in range(len(points))] if cost else hazard.chunks(len(points), len(rows))
            ):
                result = answer(rows, history, points[some])
                found = np.empty((len(result), len(self.rows), len(points))) if found is None else found
                found[:, part, some] = np.reshape(result, (len(result), len(rows), -1))
        columns = dict(zip([*COLUMNS, "infinite_share"], found[:, self.back].reshape(len(found), -1)))
        labels = self.index.to_flat_index().repeat(len(points))
        return pd.DataFrame({"row": labels, name: np.tile(asked, len(self.back)), **columns})


def _survival(cumhaz: Array) -> Array:
    return np.exp(-cumhaz)


@np.errstate(over="ignore", invalid="ignore")
def _curve(hazard: Hazard, rows: Rows, history: History, times: Array, kind: str) -> Array:
    cumhaz, mean = hazard.marginal(history, np.exp(hazard.log_cumhaz(rows, times[None, None])))
    if kind != "hazard":
        return cumhaz
    own = np.exp(hazard.log_hazard(rows, times[None, None]))
    if isinstance(hazard, ParametricHazard) and np.isinf(mean).any():  # the stable law at time 0: take the limit
        early = np.exp(hazard.inverse(rows, np.array([[[-400.0, -200.0]]])))
        near = hazard.marginal(history, np.exp(hazard.log_cumhaz(rows, early)))[0] / early
        return np.where(np.isinf(mean), np.where(near[:, :, :1] > near[:, :, 1:], np.inf, 0.0), own * mean)
    return own * mean


def predict(hazard: Hazard, targets: Targets, times: ArrayLike, kind: str, level: float) -> pd.DataFrame:
    choose("kind", kind, ["survival", "hazard", "cumhaz", "rmst"])
    points = check_times("times", times)

    def answer(rows: Rows, history: History, at: Array) -> Any:
        if kind == "rmst":
            return np.minimum(hazard.spread.summarise(areas.area(hazard, rows, history, 0.0, at[0]), level), at[0])
        return hazard.spread.summarise(
            _curve(hazard, rows, history, at, kind), level, _survival if kind == "survival" else None
        )

    return targets.table(hazard, "time", points, areas.cost(hazard) if kind == "rmst" else 0, answer)


def residual_life(hazard: Hazard, targets: Targets, life: ArrayLike, kind: str, p: float, level: float) -> pd.DataFrame:
    choose("kind", kind, ["mean", "median", "percentile"])
    share = 0.5 if kind == "median" else check_fraction("p", p)
    points = check_times("life", life)

    def answer(rows: Rows, history: History, at: Array) -> Any:
        if kind == "mean":
            values = areas.area(hazard, rows, history, at[0], np.inf)
        elif isinstance(hazard, StepHazard):
            return [*areas.step_quantile(hazard, rows, history, at[0], share, level), np.zeros(len(rows))]
        else:
            assert isinstance(hazard, ParametricHazard)
            values = areas.quantile(hazard, rows, history, at[0], share)
        return [*hazard.spread.summarise(values, level), np.isinf(values).mean(axis=0)]

    table = targets.table(hazard, "life", points, areas.cost(hazard) if kind == "mean" else 1, answer)
    if hazard.spread.sampled and (most := table["infinite_share"].max()) > 0:
        warn(
            f"The {kind} residual life is infinite in up to {100 * most:.3g}% of the posterior draws (see the column "
            "infinite_share). Where it is, the estimate is the posterior median rather than an average."
            + " Consider kind='median'."
            * (kind == "mean")
        )
        return table
    if isinstance(hazard, StepHazard) and kind == "mean":
        warn(
            f"The curve is unknown past the last observed time, {hazard.slots.last.max():g}, "
            "so this mean is restricted "
            "to the time before it. For the whole mean, fit a parametric baseline."
        )
    return table.drop(columns="infinite_share")


def _average(hazard: Hazard, rows: Rows, weights: Array, asked: Array, level: float) -> pd.DataFrame:
    times = hazard.model.data.clock.snap(asked)
    targets = Targets.among(rows)
    hazard.warn_unknown(targets.rows, times)
    shares = np.bincount(targets.back, weights) / weights.sum()
    failed = np.zeros((len(hazard.parameters), len(times)))
    for part in hazard.chunks(len(shares), len(times)):
        rows, history = targets.rows.take(part), hazard.history(targets.cluster[part])
        for some in hazard.chunks(len(times), len(rows)):
            failed[:, some] -= shares[part] @ np.expm1(-_curve(hazard, rows, history, times[some], "cumhaz"))
    with np.errstate(divide="ignore"):
        found = hazard.spread.summarise(-np.log1p(-np.minimum(failed, 1)), level, _survival)
    return pd.DataFrame({"time": asked, **dict(zip(COLUMNS, found))})


def adjusted_survival(
    hazard: Hazard, times: ArrayLike, by: str | None, standardize: bool, level: float
) -> pd.DataFrame:
    data = hazard.model.data
    points = check_times("times", times)
    hazard.check_times_at_once(len(points))
    first = hazard.model.link_subjects().first_rows

    def average(rows: Rows, chosen: Array) -> pd.DataFrame:
        return _average(hazard, rows.take(chosen), data.weights.row[chosen], points, level)

    if by is None:
        return average(data.rows, first)
    codes, labels = data.grouping(by)
    check_curves(len(labels), len(points))
    parts = []
    for k, label in enumerate(labels):
        if standardize and by in data.design.inputs:
            part = average(data.design.encode_as_if(by, label), first)
        elif (members := first[codes[first] == k]).size:
            part = average(data.rows, members)
        else:
            warn(f"No subject starts with {by} = {label!r}, so that group has no curve.")
            continue
        part.insert(0, "group" if by in part else by, label)
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def frailties(hazard: Hazard, level: float) -> pd.DataFrame:
    """``hazard`` holds either posterior draws or the estimate alone."""
    law, theta, data = hazard.model.frailty, hazard.parameters.theta, hazard.model.data
    tail, rng = (1 - check_fraction("level", level)) / 2, np.random.default_rng(0)
    found = np.empty((3, len(data.clusters)))
    for part in hazard.chunks(len(data.clusters)):
        history = hazard.history(np.arange(len(data.clusters))[part])
        found[0, part] = law.evidence(history, theta)[1].mean(axis=0)
        if hazard.spread.sampled:
            found[1:, part] = hazard.spread.summarise(law.draw_given(history, theta, rng), level)[1:]
        else:
            found[1:, part] = law.interval(history, theta, tail)
    return pd.DataFrame(found.T, data.clusters.rename(data.cluster_name), COLUMNS)
