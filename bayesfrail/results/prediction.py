"""Predictions, residual life and frailties, worked out a bounded chunk at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.data.design import Rows
from bayesfrail.errors import check_fraction, choose, warn
from bayesfrail.laws.frailties import History
from bayesfrail.laws.residual import check_times
from bayesfrail.likelihood.model import Model
from bayesfrail.results import areas
from bayesfrail.results.hazards import Hazard, ParametricHazard
from bayesfrail.results.steps import StepHazard

COLUMNS = ["estimate", "lower", "upper"]


@dataclass(frozen=True)
class Subjects:
    """Rows to predict for, with each distinct combination of covariates and cluster held once."""

    rows: Rows
    cluster: Array
    back: Array  # from each original row to its distinct one
    index: pd.Index

    @classmethod
    def of(cls, model: Model, newdata: Any, conditional: bool) -> "Subjects":
        data = model.data
        rows = data.rows if newdata is None else data.design.encode_new(newdata)
        cluster = np.full(len(rows), -1)
        if conditional and model.has_frailty and (newdata is None or data.clustered):
            cluster = data.cluster if newdata is None else data.find_clusters(newdata)
        keys = np.vstack([*rows.X, rows.offset, rows.stratum, cluster])
        order = np.lexsort(keys)
        new = np.append(True, (np.diff(keys[:, order]) != 0).any(axis=0))
        back = np.empty(len(rows), np.int64)
        back[order] = np.cumsum(new) - 1
        return cls(rows.take(order[new]), cluster[order[new]], back, rows.index)

    def table(self, hazard: Hazard, name: str, points: Array, cost: int, answer: Callable[..., Any]) -> pd.DataFrame:
        """The long table of ``answer(rows, history, points)``, a list of arrays of rows by points."""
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
        return pd.DataFrame({"row": labels, name: np.tile(points, len(self.back)), **columns})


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


def predict(hazard: Hazard, newdata: Any, times: Any, kind: str, conditional: bool, level: float) -> pd.DataFrame:
    choose("kind", kind, ["survival", "hazard", "cumhaz", "rmst"])
    points, subjects = check_times("times", times), Subjects.of(hazard.model, newdata, conditional)
    hazard.warn_unknown(subjects.rows, points)

    def answer(rows: Rows, history: History, at: Array) -> Any:
        if kind == "rmst":
            return np.minimum(hazard.spread.summarise(areas.area(hazard, rows, history, 0.0, at[0]), level), at[0])
        return hazard.spread.summarise(
            _curve(hazard, rows, history, at, kind), level, _survival if kind == "survival" else None
        )

    return subjects.table(hazard, "time", points, areas.cost(hazard) if kind == "rmst" else 0, answer)


def residual_life(
    hazard: Hazard, life: Any, newdata: Any, kind: str, p: float, conditional: bool, level: float
) -> pd.DataFrame:
    choose("kind", kind, ["mean", "median", "percentile"])
    share = 0.5 if kind == "median" else check_fraction("p", p)
    points, subjects = check_times("life", life), Subjects.of(hazard.model, newdata, conditional)
    hazard.warn_unknown(subjects.rows, points)

    def answer(rows: Rows, history: History, at: Array) -> Any:
        if kind == "mean":
            values = areas.area(hazard, rows, history, at[0], np.inf)
        elif isinstance(hazard, StepHazard):
            return [*areas.step_quantile(hazard, rows, history, at[0], share, level), np.zeros(len(rows))]
        else:
            assert isinstance(hazard, ParametricHazard)
            values = areas.quantile(hazard, rows, history, at[0], share)
        return [*hazard.spread.summarise(values, level), np.isinf(values).mean(axis=0)]

    table = subjects.table(hazard, "life", points, areas.cost(hazard) if kind == "mean" else 1, answer)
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


def _average(hazard: Hazard, newdata: Any, times: Array, level: float, weights: Array) -> pd.DataFrame:
    subjects = Subjects.of(hazard.model, newdata, conditional=False)
    hazard.warn_unknown(subjects.rows, times)
    shares = np.bincount(subjects.back, weights) / weights.sum()
    failed = np.zeros((len(hazard.parameters), len(times)))
    for part in hazard.chunks(len(shares), len(times)):
        rows, history = subjects.rows.take(part), hazard.history(subjects.cluster[part])
        for some in hazard.chunks(len(times), len(rows)):
            failed[:, some] -= shares[part] @ np.expm1(-_curve(hazard, rows, history, times[some], "cumhaz"))
    with np.errstate(divide="ignore"):
        found = hazard.spread.summarise(-np.log1p(-np.minimum(failed, 1)), level, _survival)
    return pd.DataFrame({"time": times, **dict(zip(COLUMNS, found))})


def adjusted_survival(hazard: Hazard, times: Any, by: str | None, standardize: bool, level: float) -> pd.DataFrame:
    data, points = hazard.model.data, check_times("times", times)
    weights = data.weights[data.cluster]
    if by is None:
        return _average(hazard, None, points, level, weights)
    (codes, labels), parts = data.grouping(by), []
    for k, label in enumerate(labels):
        if standardize and by in data.design.inputs:
            part = _average(hazard, data.frame.assign(**{by: label}), points, level, weights)
        else:
            part = _average(hazard, data.frame[codes == k], points, level, weights[codes == k])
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
    return pd.DataFrame(
        found.T, data.clusters.rename(str(data.formula.cluster[0]) if data.clustered else "row"), COLUMNS
    )
