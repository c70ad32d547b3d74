"""Mean curves with a column set to one value and to another, and how they differ."""

from collections.abc import Hashable
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.errors import DataError, check_choice, check_fraction, spelling_suggestion, warn
from bayesfrail.io import columns, labels
from bayesfrail.limits import check_curve_table_size
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.predict.prediction import check_event
from bayesfrail.results.predict.subject_paths import one_row_per_subject
from bayesfrail.results.standardize.cohort import Cohort, prepend_label_column
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.new_data import clean_new_data

ContrastKind: TypeAlias = Literal["survival", "rmst", "incidence"]
ContrastScale: TypeAlias = Literal["difference", "ratio"]

_MOST_NUMBERS = 20  # a column with more is a measurement, whose least value is no natural reference
_LEAST_SURVIVAL = 1e-8  # it is 1 less the share who have failed, so below this its slopes are rounding error


def _check_used(data: SurvivalData, by: str) -> None:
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
    raise ValueError(
        f"The model does not use {by!r}, so setting it changes nothing.{spelling_suggestion(by, inputs)} Its "
        "covariates are: "
        f"{columns.format_values(inputs, 20) or 'none'}. "
        "Add the column to the formula, or see each group's own curve with "
        f"adjusted_survival(times, by={by!r})."
    )


def _values_fitted(data: SurvivalData, by: str) -> list[Hashable]:
    _, values = data.factorize_column(by)
    column = data.frame[by]
    if len(values) > _MOST_NUMBERS and not labels.is_text(column):
        quartiles = column.quantile([0.25, 0.75], interpolation="nearest")
        raise ValueError(
            f"'{by}' has {len(values):,} distinct values. Name those to compare, with the reference first, as in "
            f"values=[{columns.format_values(quartiles)}]."
        )
    return list(values)


def _values_given(data: SurvivalData, by: str, values: ArrayLike) -> list[Hashable]:
    """In the type and spelling of the column fitted."""
    if np.ndim(values) != 1 or np.size(values) < 2:
        raise ValueError(f"values must list two or more values of '{by}', with the reference first; got {values!r}.")
    given = clean_new_data({by: values}, data.frame[[by]])[by]
    if given.hasnans or given.isin([-np.inf, np.inf]).any() or not given.is_unique:
        raise ValueError(f"values must be distinct, and none missing or infinite; got {values!r}.")
    if labels.is_text(data.frame[by]):
        _, known = data.factorize_column(by)
        unseen = given[~given.isin(known)]
        if len(unseen):
            raise DataError(
                f"Column '{by}' has no value {columns.format_values(unseen)}. "
                f"Choose from {columns.format_values(known, 20)}."
            )
    return given.tolist()


def _as_if(hazard: Hazard, by: str, value: Hashable) -> tuple[Hazard, DesignRows]:
    """``Hazard.as_if`` keeps the column's type, so a value such as 2.5 among whole numbers goes in as new data."""
    data = hazard.model.data
    dtype = data.frame[by].dtype
    if dtype.kind not in "biu" or np.array(value).astype(dtype) == value:
        return hazard.counterfactual_rows(by, value)
    new = hazard.encode_new_rows(data.frame[data.design.input_columns].assign(**{by: value}), conditional=False)
    return new.hazard, new.rows


class StandardizedContrast:
    """A checked request for one. The arguments are those of ``fit.contrast``.

    Attributes
    ----------
    hazard, by, kind, scale
    values : list
        Of the column, with the reference first.
    events : list of str
        Those whose incidence is compared.
    """

    def __init__(
        self,
        hazard: Hazard,
        by: str,
        values: ArrayLike | None,
        kind: ContrastKind,
        scale: ContrastScale,
        event: str | None,
    ) -> None:
        data = hazard.model.data
        check_choice("kind", kind, get_args(ContrastKind))
        check_choice("scale", scale, get_args(ContrastScale))
        check_event(hazard, kind, event)
        _check_used(data, by)
        self.hazard = hazard
        self.by = by
        self.kind = kind
        self.scale = scale
        self.values = _values_fitted(data, by) if values is None else _values_given(data, by, values)
        if len(self.values) < 2:
            raise ValueError(f"'{by}' has one value in the data. Name two or more to compare, with values=.")
        self.events = list(hazard.is_recurrent_by_event) if event is None else [event]
        self._subjects = hazard.model.checked_subjects()

    @property
    def is_step_function(self) -> bool:
        """Whether it is a step function of time."""
        return self.hazard.is_step_function and self.kind != "rmst"

    def _cohort(self, value: Hashable, until: float = 0.0) -> Cohort:
        """Every subject with the column set to ``value``, and its other covariates followed up to a time."""
        model = self.hazard.model
        hazard, rows = _as_if(self.hazard, self.by, value)
        recurrences = self.kind == "incidence" and any(hazard.is_recurrent_by_event[name] for name in self.events)
        rows = one_row_per_subject(model, self._subjects, rows, until, {self.by: value}, recurrences)
        return Cohort(hazard, rows, model.data.weights.row_weights[self._subjects.first_rows])

    def end_of_follow_up(self) -> float:
        """Up to which the data say something of every curve."""
        return min(cohort.hazard.end_of_follow_up(cohort.rows) for cohort in map(self._cohort, self.values))

    def _means(self, value: Hashable, times: Array) -> Array:
        """Parameter values by times; for incidence, by each event's times in turn."""
        cohort = self._cohort(value, times.max(initial=0.0))
        cohort.hazard.warn_if_past_follow_up(cohort.rows, times)
        if self.kind == "incidence":
            by_event = dict(zip(self.hazard.is_recurrent_by_event, cohort.incidence(times)))
            return np.hstack([by_event[name] for name in self.events])
        if self.kind == "rmst":
            return cohort.restricted_mean(times)
        survival = cohort.survival(times)
        is_lost = (survival < _LEAST_SURVIVAL).any(axis=0)
        if self.scale == "ratio" and is_lost.any():
            warn(f"Hardly anyone survives to time {times[is_lost].min():g}, so the ratio is NaN from then on.")
            survival[:, is_lost] = np.nan
        return survival

    @np.errstate(divide="ignore", invalid="ignore")
    def _compare(self, means: Array, reference: Array, level: float) -> dict[str, Array]:
        spread = self.hazard.interval_method
        if self.scale == "ratio":
            compared = np.where(reference > 0, means / reference, np.nan)
            estimate, lower, upper = spread.summarise(compared, level)
        else:
            compared = means - reference
            estimate, lower, upper = spread.summarise_signed(compared, level)
        return {"estimate": estimate, "se": spread.se(compared), "lower": lower, "upper": upper}

    def tables_by_value(self, times: ArrayLike, level: float) -> list[pd.DataFrame]:
        """For each value but the reference."""
        check_fraction("level", level)
        asked = check_times("times", times)
        check_curve_table_size(len(self.values) * len(self.events), len(asked))
        self.hazard.check_n_times(len(asked) * len(self.hazard.is_recurrent_by_event))
        points = self.hazard.model.data.tie_resolver.snap(asked)
        keys = {"time": asked}
        if self.kind == "incidence":
            keys = {"event": np.array(self.events, object).repeat(len(asked)), "time": np.tile(asked, len(self.events))}

        each = (self._means(value, points) for value in progress_bar.track(self.values))
        reference = next(each)
        return [pd.DataFrame(keys | self._compare(means, reference, level)) for means in each]

    def table(self, times: ArrayLike, level: float) -> pd.DataFrame:
        """Those, one below another."""
        _, *others = self.values
        labelled = [
            prepend_label_column(table, self.by, value)
            for value, table in zip(others, self.tables_by_value(times, level))
        ]
        return pd.concat(labelled, ignore_index=True)
