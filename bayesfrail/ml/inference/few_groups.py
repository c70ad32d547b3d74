"""Warnings that a maximum-likelihood fit has too few groups for some of its tests and intervals.

With few groups, the variance between them is estimated too low and is then taken as known. The thresholds are measured
by ``benchmarks/few_clusters.py``.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesfrail._types import Array
from bayesfrail.classical.hypothesis import normal_critical_value
from bayesfrail.errors import warn
from bayesfrail.model.model import Model
from bayesfrail.terms.base import INTERCEPT

MIN_GROUPS = 15  # for one coefficient that is estimated between the groups
_GROUPS_PER_COEFFICIENT = 5  # for each further one
_MIN_GROUPS_FOR_EFFECTS = 30  # for the intervals of the group effects themselves
_MIN_COVERAGE = 0.9  # of a 95% interval
_NO_VARIANCE = 1e-20  # between the groups: any less is rounding error


class RandomEffect(NamedTuple):
    """A frailty, or one effect of a group term.

    Attributes
    ----------
    name : str
        Its ``term`` in ``group_effects()``; empty for the frailty of ``cluster()``.
    grouping : str
        The column that names the groups.
    n_groups : float
        Their number, with counted copies.
    group_index : array
        Each row's group, ``(n_rows,)``.
    slope_covariate : array or None
        A random slope's covariate, ``(n_rows,)``; None for an intercept or a frailty.
    has_estimated_variance : bool
        False if the user has fixed the variance.
    """

    name: str
    grouping: str
    n_groups: float
    group_index: Array
    slope_covariate: Array | None
    has_estimated_variance: bool

    def is_collinear_with(self, covariate: Array) -> bool:
        """Return whether a covariate, ``(n_rows,)``, is within each group a multiple of what the effect multiplies."""
        z = np.ones(len(covariate)) if self.slope_covariate is None else self.slope_covariate
        squares = np.bincount(self.group_index, z * z)
        multiple = np.bincount(self.group_index, z * covariate) / np.where(squares > 0, squares, 1)
        return bool(np.abs(covariate - z * multiple[self.group_index]).max() <= 1e-8 * np.ptp(covariate))


class FewGroupsWarningInfo(NamedTuple):
    """The labels of some coefficients that rest on few groups, the warning, and whether a random slope is the cause."""

    labels: list[str]
    message: str
    is_random_slope: bool


def _random_effects(model: Model, event_index: int) -> Iterator[RandomEffect]:
    """Yield the random effects of one event, any frailty first."""
    event = model.events[event_index]
    data = event.data
    if model.frailty_indices.size:
        integrated = model.groups.integrated_term
        name = "" if integrated is None else integrated.event_prefix + integrated.labels[0]
        is_estimated = not model.is_fixed[model.frailty_indices].all()
        yield RandomEffect(name, data.cluster_name, data.cluster_frequencies.sum(), data.cluster, None, is_estimated)
    prefix = model.event_prefixes[event_index]
    for term in event.groups.latent_terms:
        group_index = data.rows.required_groups.level_codes(term)
        for effect, column, label in zip(term.effects, term.effect_columns, term.labels):
            slope = None if effect == INTERCEPT else data.rows.required_groups.covariates[column]
            is_estimated = f"{prefix}sd[{label}]" not in model.fixed
            yield RandomEffect(prefix + label, str(term.grouping), term.n_levels, group_index, slope, is_estimated)


def _free_covariates(model: Model, event_index: int) -> dict[str, Array]:
    """Return, by label, the covariate of each estimated coefficient that acts on one event's hazard or time scale."""
    event = model.events[event_index]
    columns = zip(event.predictor.columns, event.data.rows.X)
    labelled = {
        model.event_prefixes[event_index] + column.label: x for column, x in columns if not column.target.parameter
    }
    return {label: x for label, x in labelled.items() if label not in model.fixed}


def find_few_groups_warnings(model: Model) -> Iterator[FewGroupsWarningInfo]:
    """Yield, for each random effect with too few groups, the coefficients that only differences between them inform.

    Those are of covariates that are constant within the groups, and the means of random slopes.
    """
    for event_index in range(len(model.events)):
        covariates = _free_covariates(model, event_index)
        for effect in _random_effects(model, event_index):
            if not effect.has_estimated_variance or effect.n_groups >= _groups_needed(len(covariates)):
                continue
            labels = [label for label, x in covariates.items() if effect.is_collinear_with(x)]
            if labels and effect.n_groups < _groups_needed(len(labels)):
                yield FewGroupsWarningInfo(
                    labels, _few_groups_message(effect, labels), effect.slope_covariate is not None
                )


def _groups_needed(n_coefficients: int) -> int:
    return MIN_GROUPS + _GROUPS_PER_COEFFICIENT * (n_coefficients - 1)


def _few_groups_message(effect: RandomEffect, labels: list[str]) -> str:
    reason = "is constant within each group" if effect.slope_covariate is None else "has a slope that varies by group"
    return (
        f"The p-values and intervals of {', '.join(labels)} rest on only {effect.n_groups:,.0f} groups of "
        f"'{effect.grouping}', as the covariate {reason}. With fewer than {_groups_needed(len(labels))} groups, a 5% "
        "test by maximum likelihood can reject 10% of true nulls or more, and intervals are too narrow. Use fitbayes."
    )


def _expected_coverage(bounds: Array, level: float, n_groups: float, n_means: int) -> float:
    """Return the coverage of 95% intervals for groups' effects that leave out the error of their estimated mean.

    ``bounds``, ``(2, n_levels)``, holds the intervals at ``level``, which give the conditional variances ``v``.
    In a normal model, the share ``r = 1 - v / sd^2`` of the mean's error passes to the effect. That error has variance
    ``sd^2 / sum(r)`` for each of the ``n_means`` coefficients that are estimated between the groups.
    """
    lower, upper = bounds
    conditional = ((upper - lower) / (2 * normal_critical_value(level))) ** 2
    between = np.var((lower + upper) / 2) + conditional.mean()
    if between < _NO_VARIANCE:
        return 1.0
    reliability = np.maximum(1 - conditional / between, 0)
    omitted = reliability**2 * n_means * between / (n_groups * reliability.mean())
    return float(np.mean(2 * special.ndtr(normal_critical_value(0.95) / np.sqrt(1 + omitted / conditional)) - 1))


@np.errstate(all="ignore")  # an interval with an infinite end gives NaN, which leaves the number of groups to decide
def _warn_if_narrow(
    model: Model, event_index: int, effect: RandomEffect, bounds: Array, level: float, name: str
) -> None:
    """Warn if the intervals of one random effect, ``(2, n_levels)`` on the predictor's scale, cover under 90%."""
    covariates = _free_covariates(model, event_index).values()
    is_intercept = effect.slope_covariate is None
    n_means = sum(map(effect.is_collinear_with, covariates)) + is_intercept
    coverage = _expected_coverage(bounds, level, effect.n_groups, n_means)
    if (effect.has_estimated_variance and effect.n_groups < _MIN_GROUPS_FOR_EFFECTS) or coverage < _MIN_COVERAGE:
        warn(
            f"The intervals of {name} are too narrow: they take the baseline, the coefficients and the variance as "
            f"known, but {effect.n_groups:,.0f} groups of '{effect.grouping}' are too few for that, and a 95% interval "
            "can cover under 90%. Use fitbayes."
        )


def check_group_effect_intervals(model: Model, table: pd.DataFrame, level: float) -> None:
    """Warn of each term in the table of ``group_effects()`` whose intervals are too narrow."""
    for event_index in range(len(model.events)):
        for effect in _random_effects(model, event_index):
            if effect.name:
                bounds = table.loc[table["term"] == effect.name, ["lower", "upper"]].to_numpy().T
                _warn_if_narrow(model, event_index, effect, bounds, level, f"the effects {effect.name}")


@np.errstate(divide="ignore")
def check_frailty_intervals(model: Model, table: pd.DataFrame, level: float) -> None:
    """Warn if the intervals in the table of ``frailties()`` are too narrow."""
    if model.frailty_indices.size:
        bounds = np.log(table[["lower", "upper"]].to_numpy().T)
        _warn_if_narrow(model, 0, next(_random_effects(model, 0)), bounds, level, "the frailties")
