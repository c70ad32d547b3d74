"""Residuals from Cox's partial likelihood, and the smooth of the scaled Schoenfeld residuals against time.

They have a meaning under any proportional hazards model, since the partial likelihood leaves out the baseline. The
estimated frailties and group effects are its offset. A *scaled* Schoenfeld residual is ``beta + d inverse(I) r``, for a
residual ``r``, ``d`` events and the information ``I``. Its mean at a time is about the coefficient at that time.
"""

import copy
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.classical.life_table import LifeTable
from bayesfrail.data.risk_sets import RiskSets
from bayesfrail.data.weights import weight_below, weighted_quantiles
from bayesfrail.errors import warn
from bayesfrail.likelihood import sandwich
from bayesfrail.likelihood.cox_partial import PartialLikelihood
from bayesfrail.likelihood.split_rows import Episodes
from bayesfrail.model.model import Model
from bayesfrail.model.tabulated import TabulatedModel
from bayesfrail.optimize.maximize import maximize

TRANSFORMS = ["km", "rank", "identity", "log"]
SINGULAR = 1e-10  # a variance or an eigenvalue below this is rounding error, on a standardised scale
_N_CURVE_POINTS = 100


def check_proportional_hazards(model: Model) -> None:
    """Refuse a model of one event that has no coefficients in Cox's partial likelihood."""
    subject = "Schoenfeld and score residuals, and ph_test,"
    if isinstance(model, TabulatedModel):
        raise ValueError(f"{subject} need a formula's covariates. Check a custom PyMC model with check().")
    if model.event.effects.is_aft:
        raise ValueError(f"{subject} need proportional hazards. Fit with effects='ph', or use residuals('deviance').")
    for name in model.event.predictor_map.baseline_parameters:
        raise ValueError(
            f"{subject} need proportional hazards, which covariates on '{name}' rule out. Read beta_{name} in the "
            "summary, or fit without that clause."
        )


class CoefficientTrend(NamedTuple):
    """One coefficient's scaled Schoenfeld residuals, and their smooth against transformed time.

    Attributes
    ----------
    label : str
    coefficient : float
        The fitted value.
    time, transformed_time, residuals : array, ``(n_events,)``
        In order of time.
    grid, smooth, se : array, ``(n_points,)``
        Transformed times, and the smooth at them with its standard error.
    """

    label: str
    coefficient: float
    time: Array
    transformed_time: Array
    residuals: Array
    grid: Array
    smooth: Array
    se: Array


class CoxResiduals:
    """The partial likelihood of one event at its fitted coefficients, and the residuals that follow from it.

    Attributes
    ----------
    model : Model
    random_offset : array, ``(n_rows,)``
        Each fitted row's group effects plus the log of its mean frailty.
    data : SurvivalData
        The rows, split into episodes if an effect varies with time.
    columns : dict
        The design's columns that act on the hazard, which the cure's do not, by their position in the design.
    labels : list of str
    beta : array, ``(n_coefficients,)``
        The coefficients of those columns.
    partial : PartialLikelihood
    """

    def __init__(self, model: Model, beta: Array, random_offset: Array, is_efron: bool) -> None:
        """``beta`` has all the event's coefficients."""
        self.model = model
        self.random_offset = random_offset
        event = model.event
        predictor = event.predictor
        knots = event.predictor_map.knots
        episodes = Episodes.from_response(event.data.response, knots)
        self.data = data = episodes.split_rows(event.data, predictor) if knots else event.data
        self.columns = {k: column for k, column in enumerate(predictor.columns) if not column.target.parameter}
        self.labels = [column.label for column in self.columns.values()]
        self.beta = beta[list(self.columns)]
        self._row_of_episode = episodes.row

        covariates = predictor.centred_covariates(data.rows)[list(self.columns)]
        offset = predictor.centred_offset(data.rows) + random_offset[episodes.row]
        risk_sets = RiskSets(data.response, data.rows.stratum)
        self.partial = PartialLikelihood(risk_sets, covariates, offset, data.weights, is_efron)
        self.partial(self.beta)

    def at_partial_maximum(self) -> "CoxResiduals":
        """Return a copy at the partial likelihood's own maximum, with the covariates standardised for the search."""
        sd = self.model.event.predictor.sd[list(self.columns)]
        other = copy.copy(self)
        other.partial = copy.copy(self.partial)
        other.partial.X = self.partial.X / sd[:, None]
        other.beta = maximize(other.partial, self.beta * sd).x
        other.partial(other.beta)
        return other

    def find_coefficients(self, terms: str | Sequence[str] | None) -> list[int]:
        """Return the positions in ``beta`` of the named coefficients or terms; for None, all."""
        named: Iterable[int] = self.columns
        if terms is not None:
            names = [terms] if isinstance(terms, str) else terms
            named = dict.fromkeys(index for name in names for index in self.model.coefficient_indices(name))
        positions = [list(self.columns).index(index) for index in named if index in self.columns]
        if not positions:
            raise ValueError("There are no coefficients of the hazard to plot.")
        return positions

    def expected_events(self) -> Array:
        """Return each row's expected events by the partial likelihood's baseline, ``(n_rows,)``."""
        return np.bincount(self._row_of_episode, self.partial.expected_events)

    def score_residuals(self) -> pd.DataFrame:
        """Return each row's contribution to the gradient, in a column for each coefficient."""
        by_row = [np.bincount(self._row_of_episode, values) for values in self.partial.score_residuals()]
        return pd.DataFrame(dict(zip(self.labels, by_row)), self.model.data.frame.index)

    def standardised_inverse_information(self) -> tuple[Array, Array]:
        """Return the roots of the information's diagonal, and the inverse of the information once divided by them.

        A root is infinite if its covariate varies in no risk set.
        """
        partial = self.partial
        information = partial.summed_risk_set_covariance(np.ones(len(partial.time_index)))
        varies = np.diag(information) > SINGULAR * (partial.X**2 @ (partial.weights * partial.expected_events))
        sd = np.sqrt(np.where(varies, np.diag(information), np.inf))
        return sd, np.linalg.pinv(information / np.outer(sd, sd), hermitian=True)

    @cached_property
    def _scaling(self) -> Array:
        """The number of events times the inverse information, ``(n_coefficients, n_coefficients)``."""
        sd, inverse = self.standardised_inverse_information()
        return self.partial.term_weight.sum() * inverse / np.outer(sd, sd)

    @cached_property
    def _events(self) -> Array:
        """The positions of the rows that end in an event, in order of time."""
        response = self.data.response
        events = np.flatnonzero(response.has_event)
        return events[np.argsort(response.time[events], kind="stable")]

    @cached_property
    def _schoenfeld(self) -> Array:
        """Each event's covariates minus their means in its risk set, ``(n_events, n_coefficients)``."""
        return self.partial.schoenfeld_residuals().T[self._events]

    def schoenfeld_residuals(self, scaled: bool) -> pd.DataFrame:
        """Return a row for each event, with a column for each coefficient and one for the time."""
        residuals = self.beta + self._schoenfeld @ self._scaling if scaled else self._schoenfeld
        table = pd.DataFrame(residuals, self.data.frame.index[self._events], self.labels)
        return table.assign(time=self.data.response.time[self._events])

    def transformed_times(self, transform: str) -> Array:
        """Return the function of time that a coefficient might follow, at each of the risk sets' times."""
        data, partial = self.data, self.partial
        response = data.response
        times = np.maximum(partial.risk_sets.time, 0)
        if transform == "km":
            pooled = LifeTable(response, data.weights.row_weights)
            return 1 - np.append(1, pooled.survival)[pooled.index_at(times)]  # just before each time
        if transform == "rank":
            before = weight_below(response.time, data.weights.row_weights, times)
            through = weight_below(response.time, data.weights.row_weights, times, side="right")
            return (before + through) / 2
        if transform == "log":
            if times[partial.time_index].min() == 0:
                raise ValueError("transform='log' cannot take an event at time 0.")
            return np.log(times + partial.risk_sets.is_stratum_start)
        return times

    def warn_of_few_clusters(self, consequence: str) -> None:
        """Warn if the clusters are too few for a sandwich."""
        if caution := sandwich.few_clusters_warning(self.data, "Sandwich errors", consequence):
            warn(caution)

    def trend(self, k: int, time_function: Array, df: int, robust: bool) -> CoefficientTrend:
        """Fit a natural spline in ``time_function`` to coefficient ``k``'s scaled residuals, by least squares.

        The coefficient of one period has only that period's events, and is scaled by their number. If ``robust``, the
        errors are a sandwich over the clusters.
        """
        partial = self.partial
        column = list(self.columns.values())[k]
        times = partial.risk_sets.time
        in_period = (times <= column.target.stop) & ((times > column.target.start) | (column.target.start == 0))
        time_index = partial.risk_sets.exit_index[self._events]
        weights = partial.weights[self._events]
        shown = in_period[time_index]
        if not shown.any():
            raise ValueError(f"The period of {column.label} has no events to plot. Choose the others with terms=.")
        scaling = self._scaling[k] * weights[shown].sum() / weights.sum()
        residuals = self.beta[k] + self._schoenfeld[shown] @ scaling
        time_index, weights = time_index[shown], weights[shown]

        x = time_function[time_index]
        knots = np.unique(weighted_quantiles(x, weights, np.linspace(0, 1, df)))
        basis = _natural_spline_basis(knots, x)
        inverse_gram = np.linalg.pinv((basis.T * weights) @ basis, hermitian=True)
        if robust:
            splines = _natural_spline_basis(knots, time_function).T * in_period
            by_row = np.array([scaling @ partial.score_residuals(spline) for spline in splines])
            covariance = sandwich.covariance(
                self.data, inverse_gram @ sandwich.sum_influence_by_cluster(self.data, by_row)
            )
        else:
            covariance = scaling[k] * inverse_gram

        grid = np.linspace(x[0], x[-1], _N_CURVE_POINTS)
        on_grid = _natural_spline_basis(knots, grid)
        smooth = on_grid @ inverse_gram @ (basis.T @ (weights * residuals))
        se = np.sqrt(np.maximum(((on_grid @ covariance) * on_grid).sum(axis=1), 0))
        return CoefficientTrend(column.label, self.beta[k], times[time_index], x, residuals, grid, smooth, se)


def _natural_spline_basis(knots: Array, x: Array) -> Array:
    """Return the natural cubic splines that are each 1 at one knot and 0 at the rest, ``(len(x), n_knots)``."""
    from scipy.interpolate import CubicSpline  # slow to import

    if len(knots) == 1:
        return np.ones((len(x), 1))
    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(np.clip(x, knots[0], knots[-1]))
