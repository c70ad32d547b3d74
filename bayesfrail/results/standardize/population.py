"""The subjects that a standardised curve averages over: those fitted, or those of another table.

A *setting* maps some columns to the one value that every subject is given in each.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayesfrail._types import Array, TableLike
from bayesfrail.data import cleaning
from bayesfrail.data.new_rows import outcomes
from bayesfrail.data.subjects import Subjects
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import Weights, WeightsArgument, read_weights
from bayesfrail.errors import DataError, warn
from bayesfrail.formula.parser import required_columns
from bayesfrail.io import columns
from bayesfrail.model.model import Model
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.predict import subject_paths
from bayesfrail.terms.design import DesignRows, check_none_missing

Setting: TypeAlias = Mapping[str, Hashable]


def _counterfactual_rows(hazard: Hazard, setting: Setting) -> tuple[Hazard, DesignRows]:
    """Return the hazard to use, and the fitted rows under a setting.

    ``Hazard.counterfactual_rows`` keeps the column's type, so a value such as 2.5 among integers goes in as new data.
    """
    data = hazard.model.data
    if not setting:
        return hazard, data.rows
    if len(setting) == 1:
        ((name, value),) = setting.items()
        dtype = data.frame[name].dtype
        if dtype.kind not in "biu" or np.array(value).astype(dtype) == value:
            return hazard.counterfactual_rows(name, value)
    new = hazard.encode_new_rows(data.frame[data.design.input_columns].assign(**setting), conditional=False)
    return new.hazard, new.rows


class Population:
    """The subjects that were fitted."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @cached_property
    def _subjects(self) -> Subjects:
        return self.model.checked_subjects()

    @property
    def weights(self) -> Array:
        """The subjects' weights, ``(n_subjects,)``."""
        return self.model.data.weights.row_weights[self._subjects.first_rows]

    @property
    def has_changing_covariates(self) -> bool:
        """Whether a subject's curve may follow covariates that change over time."""
        return subject_paths.has_changing_covariates(self.model)

    def factorize_column(self, by: str) -> tuple[Array, pd.Index]:
        """Return the code of each subject's first value in a column, ``(n_subjects,)``, and the codes' labels."""
        codes, labels = self.model.data.factorize_column(by)
        return codes[self._subjects.first_rows], labels

    def subject_rows(
        self, hazard: Hazard, setting: Setting, until: float, recurrences: bool = False
    ) -> tuple[Hazard, DesignRows]:
        """Return a hazard, and a row for each subject that it can evaluate, with the setting's values put in.

        A row has its subject's path of covariates up to the time ``until``, if ``one_row_per_subject`` follows it.
        """
        hazard, rows = _counterfactual_rows(hazard, setting)
        return hazard, subject_paths.one_row_per_subject(self.model, self._subjects, rows, until, setting, recurrences)


def _has_columns(table: pd.DataFrame, names: list[str]) -> bool:
    return all(columns.matching_positions(table, name) for name in names)


def _fill_absent_columns(table: pd.DataFrame, fitted: pd.DataFrame, example: int) -> pd.DataFrame:
    """Return ``table`` with each column of ``fitted`` that it lacks, set to the value at the position ``example``."""
    absent = [name for name in fitted if not columns.matching_positions(table, name)]
    return table.assign(**{name: fitted[name].iloc[example] for name in absent})


def _read_table(hazard: Hazard, newdata: TableLike, weights: WeightsArgument) -> pd.DataFrame:
    """Return ``newdata`` as a table. A matrix for a custom PyMC model becomes its columns."""
    try:
        return columns.as_frame(newdata)
    except DataError:
        if not isinstance(newdata, Mapping):
            raise
    weight_column = weights if isinstance(weights, str) else hazard.model.data.weights.name
    covariates = {name: values for name, values in newdata.items() if name != weight_column}
    table = hazard.encode_new_rows(covariates, conditional=False).frame
    for name, values in covariates.items():
        if name not in table and not (np.ndim(values) == 2 and len(table) in np.shape(values)):
            raise DataError(f"{name} in newdata must have a value for each row, to describe a population.")
    return table.assign(**{name: np.asarray(newdata[name]) for name in newdata.keys() - covariates.keys()})


def _read_row_weights(fitted: Weights, table: pd.DataFrame, weights: WeightsArgument) -> Array:
    """Return the rows' weights, ``(n_rows,)``: those given, or else those in the column that weighted the fit."""
    if weights is None and (fitted.raw != 1).any():
        if columns.matching_positions(table, fitted.name):
            weights = fitted.name
        else:
            warn(
                f"The fit is weighted, but newdata has no column '{fitted.name}', so its subjects count equally. "
                "Pass weights=, or weights=1 if they should."
            )
    name = weights if isinstance(weights, str) else "weights"
    if isinstance(weights, int | float):
        weights = np.full(len(table), weights)
    values = read_weights(weights, name, table, cluster=None)
    check_none_missing({name: np.isnan(values)}, table.index)
    if not values.any():
        raise DataError("newdata has no rows with a weight above 0." if len(table) else "newdata has no rows.")
    return values


def _identifying_columns(model: Model, table: pd.DataFrame) -> list[str]:
    """Return the columns of ``table`` that name the subjects, if fitted subjects have several rows; or else none."""
    data = model.data
    n_subjects = len(model.subjects.first_rows)
    names = dict.fromkeys([*data.grouping_columns(data.clustering), *filter(None, [data.subject_column])])
    present = [name for name in names if columns.matching_positions(table, name)]
    identifies = present and len(data.frame) > n_subjects == len(data.frame[present].drop_duplicates())
    return present if identifies else []


def _time_columns(data: SurvivalData) -> list[str]:
    expressions = [time for part in data.parts.values() for time in part.formula.time_expressions().values()]
    return required_columns(expressions, data.frame.columns)


class NewPopulation(Population):
    """The subjects of ``newdata``, in which the column ``by`` may be absent or unusable if it is to be set.

    Each row is a subject, unless the fit has ``(start, stop]`` rows. Rows that have those times are then linked as the
    fitted rows were, and rows without them by any columns that name the subjects.
    """

    def __init__(self, hazard: Hazard, newdata: TableLike, weights: WeightsArgument, by: str | None) -> None:
        super().__init__(hazard.model)
        data = self.model.data
        table = _read_table(hazard, newdata, weights)
        row_weights = _read_row_weights(data.weights, table, weights)
        self._table = table[row_weights > 0]
        self._row_weights = row_weights[row_weights > 0]
        has_times = data.response.start is not None and _has_columns(table, _time_columns(data))
        self._model_with_new_rows = self._read_follow_up(hazard, by) if has_times else None

    def _read_follow_up(self, hazard: Hazard, by: str | None) -> Model:
        """Return the model with the new ``(start, stop]`` rows as its data. Without a status, they are censored."""
        data = self.model.data
        if data.subject_column and not columns.matching_positions(self._table, data.subject_column):
            data = data.with_parts(replace(part, subject_column=None) for part in data.parts.values())
        censored_row = int(data.response.has_event.argmin())
        needed = dict.fromkeys([*data.design.input_columns, *outcomes.response_columns(data)])
        table = _fill_absent_columns(self._table, data.frame[list(needed)], censored_row)
        try:
            rows = hazard.encode_new_rows(table, conditional=False).rows
        except DataError:
            if by not in data.design.input_columns:
                raise
            table = table.assign(**{str(by): data.frame[by].iloc[0]})
            rows = hazard.encode_new_rows(table, conditional=False).rows
        return self.model.with_data(outcomes.read_new_survival_data(data, rows, table, Weights(self._row_weights)))

    @cached_property
    def _subjects(self) -> Subjects:
        if self._model_with_new_rows is not None:
            return self._model_with_new_rows.checked_subjects()
        subject_of_row = np.arange(len(self._table))
        if names := _identifying_columns(self.model, self._table):
            codes = {name: self._factorize_rows(name)[0] for name in names}
            subject_of_row = pd.DataFrame(codes).groupby(names).ngroup().to_numpy()
        return Subjects(subject_of_row, np.zeros(len(subject_of_row)), np.zeros(0, np.int64))

    @property
    def weights(self) -> Array:
        return self._row_weights[self._subjects.first_rows]

    @property
    def has_changing_covariates(self) -> bool:
        models = filter(None, [self.model, self._model_with_new_rows])
        return any(map(subject_paths.has_changing_covariates, models))

    def _factorize_rows(self, name: str) -> tuple[Array, pd.Index]:
        columns.find_position(self._table, name, "new data")
        codes, labels = columns.codes_and_levels(cleaning.clean_labels(self._table, name))
        check_none_missing({name: codes < 0}, self._table.index)
        return codes, labels

    def factorize_column(self, by: str) -> tuple[Array, pd.Index]:
        codes, labels = self._factorize_rows(by)
        return codes[self._subjects.first_rows], labels

    def subject_rows(
        self, hazard: Hazard, setting: Setting, until: float, recurrences: bool = False
    ) -> tuple[Hazard, DesignRows]:
        """Return a hazard, and a row for each new subject that it can evaluate, with the setting's values put in.

        If the new subjects' covariates change, the paths are their own. Otherwise they follow any changes that all the
        fitted subjects make at the same times.
        """
        _, fitted_rows = _counterfactual_rows(hazard, setting)  # which also checks that the columns can be set
        table = self._table.assign(**setting)
        hazard, rows, _, _ = hazard.encode_new_rows(table, conditional=False)
        subjects = self._subjects
        changes = subject_paths.find_changes(rows, subjects)
        if not changes.any():
            new = rows.take(subjects.first_rows), table.iloc[subjects.first_rows]
            return hazard, subject_paths.one_row_per_subject(
                self.model, self.model.subjects, fitted_rows, until, setting, recurrences, new
            )
        if self._model_with_new_rows is None:
            raise DataError(
                f"Subjects' covariates change in rows {columns.format_values(table.index[changes])} of newdata. Give "
                f"the rows' times, in {columns.format_values(_time_columns(self.model.data))}, or one row for each "
                "subject."
            )
        return hazard, subject_paths.one_row_per_subject(
            self._model_with_new_rows, subjects, rows, until, setting, recurrences
        )
