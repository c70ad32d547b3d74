"""Standardised contrasts: the difference or ratio of the mean curves with a column set to one value and to another.

Curves have a row for each of ``n_sets`` parameter sets: the posterior draws, or the maximum-likelihood estimate and the
delta method's steps from it.
"""

import math
from collections.abc import Hashable
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.errors import DataError, check_choice, check_fraction, spelling_suggestion, warn
from bayesfrail.io import columns, labels
from bayesfrail.limits import check_curve_table_size
from bayesfrail.model.tabulated import TabulatedModel
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.output import TableOrDraws, concat_labelled, label_summary
from bayesfrail.results.predict.prediction import check_discount, check_event, warn_of_steep_discount
from bayesfrail.results.standardize.cohort import Cohort
from bayesfrail.results.standardize.population import Population
from bayesfrail.terms.new_data import clean_new_data

ContrastKind: TypeAlias = Literal["survival", "rmst", "incidence"]
ContrastScale: TypeAlias = Literal["difference", "ratio"]

_MAX_NUMERIC_VALUES = 20  # a column with more is a measurement, whose minimum is no natural reference
_MIN_SURVIVAL = 1e-8  # survival is computed as 1 - F, so below this its derivatives are rounding error


def _check_is_covariate(data: SurvivalData, by: str, is_custom_model: bool) -> None:
    """Raise unless ``by`` names a covariate of the model."""
    inputs = data.design.input_columns
    if not isinstance(by, str):
        raise TypeError(f"by must be the name of one column, not {by!r}.")
    if by in inputs:
        return
    if any(by in data.grouping_columns(grouping) for grouping in data.groupings):
        raise ValueError(
            f"'{by}' names clusters or groups, which a contrast averages over. Read frailties() or group_effects(), "
            f"or put C({columns.quote_name(by)}) in the formula."
        )
    if is_custom_model:
        raise ValueError(
            f"{by!r} is not one of the model's covariates, which are: {columns.format_values(inputs, 20) or 'none'}."
            f"{spelling_suggestion(by, inputs)} A covariate is a pm.Data with a value for each row, or one column of a "
            "two-dimensional pm.Data. To name the columns, give that pm.Data dims that have coordinates."
        )
    raise ValueError(
        f"The model does not use {by!r}, so setting it changes nothing.{spelling_suggestion(by, inputs)} Its "
        f"covariates are: {columns.format_values(inputs, 20) or 'none'}. Add the column to the formula, or see each "
        f"group's own curve with adjusted_survival(times, by={by!r})."
    )


def _default_values(data: SurvivalData, by: str) -> list[Hashable]:
    """Return the distinct values of the column ``by``, in order. Raise if it has too many distinct numbers."""
    _, values = data.factorize_column(by)
    column = data.frame[by]
    if len(values) > _MAX_NUMERIC_VALUES and not labels.is_text(column):
        quartiles = column.quantile([0.25, 0.75], interpolation="nearest")
        raise ValueError(
            f"'{by}' has {len(values):,} distinct values. Name those to compare, with the reference first, as in "
            f"values=[{columns.format_values(quartiles)}]."
        )
    return list(values)


def _checked_values(data: SurvivalData, by: str, values: ArrayLike) -> list[Hashable]:
    """Return the user's ``values``, checked, in the type and spelling of the fitted column ``by``."""
    if np.ndim(values) != 1 or np.size(values) < 2:
        raise ValueError(f"values must list two or more values of '{by}', with the reference first; got {values!r}.")
    cleaned = clean_new_data({by: values}, data.frame[[by]])[by]
    if cleaned.hasnans or cleaned.isin([-np.inf, np.inf]).any() or not cleaned.is_unique:
        raise ValueError(f"values must be distinct, and none missing or infinite; got {values!r}.")
    if labels.is_text(data.frame[by]):
        _, known = data.factorize_column(by)
        unseen = cleaned[~cleaned.isin(known)]
        if len(unseen):
            raise DataError(
                f"Column '{by}' has no value {columns.format_values(unseen)}. "
                f"Choose from {columns.format_values(known, 20)}."
            )
    return cleaned.tolist()


class StandardizedContrast:
    """A checked request for a standardised contrast. The arguments are those of ``fit.contrast``.

    Attributes
    ----------
    hazard, by, kind, scale, discount
    values : list
        The values of the column ``by`` to compare, with the reference first.
    events : list of str
        The events whose incidence is compared.
    """

    def __init__(
        self,
        hazard: Hazard,
        population: Population,
        by: str,
        values: ArrayLike | None,
        kind: ContrastKind,
        scale: ContrastScale,
        event: str | None,
        discount: float,
    ) -> None:
        data = hazard.model.data
        check_choice("kind", kind, get_args(ContrastKind))
        check_choice("scale", scale, get_args(ContrastScale))
        check_event(hazard, kind, event)
        _check_is_covariate(data, by, isinstance(hazard.model, TabulatedModel))
        self.hazard = hazard
        self.by = by
        self.kind = kind
        self.scale = scale
        self.discount = check_discount(kind, discount)
        self.values = _default_values(data, by) if values is None else _checked_values(data, by, values)
        if len(self.values) < 2:
            raise ValueError(f"'{by}' has one value in the data. Name two or more to compare, with values=.")
        self.events = list(hazard.is_recurrent_by_event) if event is None else [event]
        self._population = population

    @property
    def is_step_function(self) -> bool:
        """Whether the contrast is a step function of time."""
        return self.hazard.is_step_function and self.kind != "rmst"

    def _cohort(self, value: Hashable, until: float = 0.0) -> Cohort:
        """Return all the subjects with the column set to ``value``, and other covariates followed up to ``until``."""
        recurrences = self.kind == "incidence" and any(self.hazard.is_recurrent_by_event[name] for name in self.events)
        hazard, rows = self._population.subject_rows(self.hazard, {self.by: value}, until, recurrences)
        return Cohort(hazard, rows, self._population.weights)

    def end_of_follow_up(self) -> float:
        """Return the last time at which the data inform every one of the curves."""
        return min(cohort.hazard.end_of_follow_up(cohort.rows) for cohort in map(self._cohort, self.values))

    def _mean_curve(self, value: Hashable, times: Array) -> Array:
        """Return the mean curve, ``(n_sets, n_times)``, or ``(n_sets, n_events * n_times)`` for incidence."""
        cohort = self._cohort(value, times.max(initial=0.0))
        cohort.hazard.warn_if_past_follow_up(cohort.rows, times)
        if self.kind == "incidence":
            by_event = dict(zip(self.hazard.is_recurrent_by_event, cohort.incidence(times)))
            return np.hstack([by_event[name] for name in self.events])
        if self.kind == "rmst":
            return cohort.restricted_mean(times, self.discount)
        survival = cohort.survival(times)
        is_negligible = (survival < _MIN_SURVIVAL).any(axis=0)
        if self.scale == "ratio" and is_negligible.any():
            warn(f"Hardly anyone survives to time {times[is_negligible].min():g}, so the ratio is NaN from then on.")
            survival[:, is_negligible] = np.nan
        return survival

    @np.errstate(divide="ignore", invalid="ignore")
    def _compare(self, means: Array, reference: Array, keys: dict[str, Array], level: float) -> TableOrDraws:
        method = self.hazard.interval_method
        if self.scale == "ratio":
            compared = np.where(reference > 0, means / reference, np.nan)
            summary = method.summarise(compared, level)
        else:
            compared = means - reference
            summary = method.summarise_signed(compared, level)
        result = label_summary(method, f"{self.kind}_{self.scale}", summary, keys)
        if not method.keeps_draws:
            result.insert(result.columns.get_loc("lower"), "se", method.se(compared))
        return result

    def results_by_value(self, times: ArrayLike, level: float) -> list[TableOrDraws]:
        """Return the contrast with the reference for each of the other values."""
        check_fraction("level", level)
        requested = check_times("times", times)
        check_curve_table_size(len(self.values) * len(self.events), len(requested))
        self.hazard.check_n_times(len(requested) * len(self.hazard.is_recurrent_by_event))
        snapped_times = self.hazard.model.data.tie_resolver.snap(requested)
        warn_of_steep_discount(self.hazard, self.discount, requested.max())
        keys = {"time": requested}
        if self.kind == "incidence":
            keys = {"event": np.array(self.events, object), **keys}
        self.hazard.interval_method.check_size((len(self.values) - 1) * math.prod(map(len, keys.values())))

        curves = (self._mean_curve(value, snapped_times) for value in progress_bar.track(self.values))
        reference = next(curves)
        return [self._compare(means, reference, keys, level) for means in curves]

    def result(self, times: ArrayLike, level: float) -> TableOrDraws:
        """Return ``results_by_value`` as one, with the value as its first key."""
        return concat_labelled(self.by, zip(self.values[1:], self.results_by_value(times, level)))
