"""New rows with their outcomes, read as the data fitted were."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfrail._types import Array, TableLike
from bayesfrail.data import cleaning, ties
from bayesfrail.data.multi_event import MultiEventData, rows_by_event
from bayesfrail.data.multi_event_preparation import check_terminal_events
from bayesfrail.data.response import Response, read_response, read_times
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.ties import TieResolver, merge_tied_times
from bayesfrail.data.weights import Weights, read_weights
from bayesfrail.errors import DataError, warn
from bayesfrail.formula.evaluator import ExpressionEvaluator, evaluate
from bayesfrail.formula.parser import required_columns
from bayesfrail.io import columns
from bayesfrail.terms.design import DesignRows, check_none_missing
from bayesfrail.terms.factors import Grouping
from bayesfrail.terms.new_data import clean_new_data

_MOST_CODES = 20  # a column of the status with more values than this is a measurement, in which new ones are expected


def _parts(data: SurvivalData) -> list[SurvivalData]:
    return list(data.parts.values()) if isinstance(data, MultiEventData) else [data]


def _response_columns(fitted: SurvivalData) -> list[str]:
    return required_columns(fitted.formula.response.values(), fitted.frame.columns)


def split_off_responses(fitted: SurvivalData, newdata: TableLike) -> tuple[TableLike, pd.DataFrame]:
    """What describes the new rows, and the table that holds their outcomes.

    They differ only for a dict that is no table, as when it gives a hand-written model a matrix.
    """
    try:
        frame = columns.as_frame(newdata)
    except DataError:
        responses = {name for part in _parts(fitted) for name in _response_columns(part)}
        if not (isinstance(newdata, Mapping) and responses <= newdata.keys()):
            raise
        observed = {name: newdata[name] for name in newdata if name in {*responses, fitted.weights.name}}
        described = {
            name: newdata[name] for name in newdata if name not in observed or name in fitted.design.input_columns
        }
        return described, columns.as_frame(observed)
    return frame, frame


def _status_codes(fitted: SurvivalData, frame: pd.DataFrame) -> Array:
    formula = fitted.formula
    return columns.status_codes(evaluate(formula.response["status"], frame, formula.arithmetic))


def recode_status_as_fitted(fitted: SurvivalData, frame: pd.DataFrame, status: Array) -> Array:
    """That of a new ``frame``. If it is always 1 it is censoring, where the data fitted had R's codes of 1 and 2."""
    if "status" not in fitted.formula.response:
        return status
    is_censoring = (_status_codes(fitted, frame) == 1).all() and _status_codes(fitted, fitted.frame).max() == 2
    return np.zeros_like(status) if is_censoring else status


def _check_response_is_by_row(fitted: SurvivalData) -> None:
    """A response such as ``time / time.max()`` would put new rows on another clock."""
    for expression in fitted.formula.response.values():
        part = ExpressionEvaluator(expression, fitted.formula.arithmetic)
        part.fit_transform(fitted.frame)
        if part.learned_state or part.depends_on_other_rows(fitted.frame):
            part.raise_row_dependent_error()


def _warn_of_new_codes(fitted: SurvivalData, frame: pd.DataFrame) -> None:
    """Under ``cause == 'death'``, a code such as ``'dead'`` would pass for censoring."""
    status = fitted.formula.response.get("status")
    if status is None or status.column is not None:
        return
    of_times = required_columns(fitted.formula.time_expressions().values(), frame.columns)
    for name in status.variables(frame.columns):
        codes = fitted.frame[name].unique()
        is_new = ~frame[name].isin(codes).to_numpy()
        if name not in of_times and len(codes) <= _MOST_CODES and is_new.any():
            unseen = columns.format_values(frame[name][is_new].unique())
            warn(
                f"Column '{name}' has {unseen} in rows {columns.format_values(frame.index[is_new])} of newdata, but "
                "only "
                f"{columns.format_values(codes, _MOST_CODES)} in the data fitted. "
                f"Check that {status} means the same in both."
            )


def _outcome(fitted: SurvivalData, source: pd.DataFrame) -> tuple[Response, TieResolver]:
    formula = fitted.formula
    _check_response_is_by_row(fitted)
    frame = clean_new_data(source, fitted.frame[_response_columns(fitted)])
    check_none_missing(cleaning.find_missing(formula, frame), frame.index)
    _warn_of_new_codes(fitted, frame)
    times, clock = merge_tied_times(read_times(formula, frame), ties.float32_rounding_error(formula, frame, source))
    outcome = read_response(formula, frame, times)
    return replace(outcome, status=recode_status_as_fitted(fitted, frame, outcome.status)), clock


def _weights(fitted: Weights, source: pd.DataFrame) -> Weights:
    """From the column that weighted the fit."""
    unweighted = Weights(np.ones(len(source)))
    if (fitted.raw == 1).all():
        return unweighted
    if not columns.matching_positions(source, fitted.name):
        warn(f"The fit is weighted, but newdata has no column '{fitted.name}', so each of its rows counts once.")
        return unweighted
    given = read_weights(fitted.name, fitted.name, source, cluster=None)
    if not (given > 0).all():
        columns.raise_column_error(
            fitted.name, "is missing or 0", source.index, ~(given > 0), "Drop those rows of newdata."
        )
    return replace(fitted, raw=given) if fitted.is_sampling else Weights.from_counts(given, fitted.name)


def _linked(fitted: SurvivalData, new: SurvivalData) -> SurvivalData:
    """With its subjects and clusters, as far as it has their columns. Otherwise each row is its own."""
    of_clusters = fitted.grouping_columns(fitted.clustering)
    if not all(columns.matching_positions(new.source_frame, name) for name in of_clusters):
        of_clusters = []
    subject = fitted.subject_column if new.response.start is not None else None
    names = of_clusters if subject is None else [*of_clusters, subject]
    frame = clean_new_data(new.source_frame, fitted.frame[list(dict.fromkeys(names))], identifiers=names)
    check_none_missing(frame.isna(), frame.index)

    new = replace(new, frame=frame, subject_column=subject)
    if of_clusters:
        return new.with_clustering(fitted.clustering)
    alone = replace(new.with_rows_as_clusters(), clustering=Grouping((), fitted.formula.arithmetic))
    if subject is None:
        return alone
    cluster, clusters = columns.codes_and_levels(frame[subject])
    return replace(alone, cluster=cluster, cluster_labels=clusters)


def _read_one(fitted: SurvivalData, rows: DesignRows, source: pd.DataFrame, weights: Weights) -> SurvivalData:
    outcome, clock = _outcome(fitted, source)
    design = fitted.design.with_rows(rows)
    design.group_terms = []  # the new rows' levels are unknown
    new = replace(
        fitted, response=outcome, tie_resolver=clock, design=design, weights=weights, n_dropped=0, source_frame=source
    )
    return _linked(fitted, new)


def read_new_survival_data(fitted: SurvivalData, rows: DesignRows, source: pd.DataFrame) -> SurvivalData:
    """The checked data of some ``rows`` that are encoded already, with their outcomes from a table."""
    if len(rows) != len(source):
        raise DataError(f"newdata describes {len(rows):,} rows, but has outcomes for {len(source):,}.")
    weights = _weights(fitted.weights, source)
    if not isinstance(fitted, MultiEventData):
        return _read_one(fitted, rows, source, weights)
    each = zip(fitted.parts.items(), rows_by_event(rows))
    parts = {name: _read_one(part, own, source, weights) for (name, part), own in each}
    new = MultiEventData.from_parts(parts, fitted.recurrent)
    check_terminal_events(new)
    return new
