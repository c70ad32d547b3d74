"""Reading the responses, weights and clusters of new rows in the same way as those of the ``fitted`` data."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfrail._types import Array, TableLike
from bayesfrail.data import cleaning, ties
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

_MAX_STATUS_CODES = 20  # a status column with more values is a measurement, in which new values are expected


def response_columns(fitted: SurvivalData) -> list[str]:
    """Return the names of the columns that the events' responses are made of."""
    expressions = [expression for part in fitted.parts.values() for expression in part.formula.response.values()]
    return required_columns(expressions, fitted.frame.columns)


def split_off_responses(fitted: SurvivalData, newdata: TableLike) -> tuple[TableLike, pd.DataFrame]:
    """Return the data that hold the new rows' covariates, and the table that holds their responses.

    The two differ only for a dict that is not a table, as when it gives a custom PyMC model a matrix.
    """
    try:
        frame = columns.as_frame(newdata)
    except DataError:
        response_names = set(response_columns(fitted))
        if not (isinstance(newdata, Mapping) and response_names <= newdata.keys()):
            raise
        observed = {name: newdata[name] for name in newdata if name in {*response_names, fitted.weights.name}}
        covariates = {
            name: newdata[name] for name in newdata if name not in observed or name in fitted.design.input_columns
        }
        return covariates, columns.as_frame(observed)
    return frame, frame


def _status_codes(fitted: SurvivalData, frame: pd.DataFrame) -> Array:
    formula = fitted.formula
    return columns.status_codes(evaluate(formula.response["status"], frame, formula.arithmetic))


def recode_status_as_fitted(fitted: SurvivalData, frame: pd.DataFrame, status: Array) -> Array:
    """Return the ``status`` of a new ``frame``, reading all 1s as censored if the fit had R's codes of 1 and 2."""
    if "status" not in fitted.formula.response:
        return status
    is_censoring = (_status_codes(fitted, frame) == 1).all() and _status_codes(fitted, fitted.frame).max() == 2
    return np.zeros_like(status) if is_censoring else status


def _check_response_is_by_row(fitted: SurvivalData) -> None:
    """Refuse a response that depends on other rows: ``time / time.max()`` would put new rows on another scale."""
    for expression in fitted.formula.response.values():
        evaluator = ExpressionEvaluator(expression, fitted.formula.arithmetic)
        evaluator.fit_transform(fitted.frame)
        if evaluator.learned_state or evaluator.depends_on_other_rows(fitted.frame):
            evaluator.raise_row_dependent_error()


def _warn_of_new_codes(fitted: SurvivalData, frame: pd.DataFrame) -> None:
    """Warn of status codes that the fit has not seen: under ``cause == 'death'``, ``'dead'`` passes for censoring."""
    status = fitted.formula.response.get("status")
    if status is None or status.column is not None:
        return
    time_columns = required_columns(fitted.formula.time_expressions().values(), frame.columns)
    for name in status.variables(frame.columns):
        codes = fitted.frame[name].unique()
        is_new = ~frame[name].isin(codes).to_numpy()
        if name not in time_columns and len(codes) <= _MAX_STATUS_CODES and is_new.any():
            unseen = columns.format_values(frame[name][is_new].unique())
            warn(
                f"Column '{name}' has {unseen} in rows {columns.format_values(frame.index[is_new])} of newdata, but "
                f"only {columns.format_values(codes, _MAX_STATUS_CODES)} in the data fitted. "
                f"Check that {status} means the same in both."
            )


def _read_new_response(fitted: SurvivalData, source: pd.DataFrame) -> tuple[Response, TieResolver]:
    formula = fitted.formula
    _check_response_is_by_row(fitted)
    frame = clean_new_data(source, fitted.frame[response_columns(fitted)])
    check_none_missing(cleaning.find_missing(formula, frame), frame.index)
    _warn_of_new_codes(fitted, frame)
    raw_times = read_times(formula, frame)
    times, tie_resolver = merge_tied_times(raw_times, ties.float32_rounding_error(formula, frame, source))
    response = read_response(formula, frame, times)
    return replace(response, status=recode_status_as_fitted(fitted, frame, response.status)), tie_resolver


def _read_new_weights(fitted: Weights, source: pd.DataFrame) -> Weights:
    """Return the new rows' weights from the column that weighted the fit, or ones if there is none."""
    unweighted = Weights(np.ones(len(source)))
    if (fitted.raw == 1).all():
        return unweighted
    if not columns.matching_positions(source, fitted.name):
        warn(f"The fit is weighted, but newdata has no column '{fitted.name}', so each of its rows counts once.")
        return unweighted
    raw = read_weights(fitted.name, fitted.name, source, cluster=None)
    if not (raw > 0).all():
        columns.raise_column_error(
            fitted.name, "is missing or 0", source.index, ~(raw > 0), "Drop those rows of newdata."
        )
    return replace(fitted, raw=raw) if fitted.is_sampling else Weights.from_counts(raw, fitted.name)


def _with_new_clusters(fitted: SurvivalData, new: SurvivalData) -> SurvivalData:
    """Return ``new`` with its subjects and clusters, as far as it has their columns; or else a cluster for each row."""
    cluster_columns = fitted.grouping_columns(fitted.clustering)
    if not all(columns.matching_positions(new.source_frame, name) for name in cluster_columns):
        cluster_columns = []
    subject = fitted.subject_column if new.response.start is not None else None
    names = cluster_columns if subject is None else [*cluster_columns, subject]
    frame = clean_new_data(new.source_frame, fitted.frame[list(dict.fromkeys(names))], identifiers=names)
    check_none_missing(frame.isna(), frame.index)

    new = replace(new, frame=frame, subject_column=subject)
    if cluster_columns:
        return new.with_clustering(fitted.clustering)
    unclustered = replace(new.with_rows_as_clusters(), clustering=Grouping((), fitted.formula.arithmetic))
    if subject is None:
        return unclustered
    cluster, cluster_labels = columns.codes_and_levels(frame[subject])
    return replace(unclustered, cluster=cluster, cluster_labels=cluster_labels)


def _read_single_event(fitted: SurvivalData, rows: DesignRows, source: pd.DataFrame, weights: Weights) -> SurvivalData:
    response, tie_resolver = _read_new_response(fitted, source)
    design = fitted.design.with_rows(rows)
    design.group_terms = []  # the new rows' levels are unknown
    new = replace(
        fitted,
        response=response,
        tie_resolver=tie_resolver,
        design=design,
        weights=weights,
        n_dropped=0,
        source_frame=source,
    )
    return _with_new_clusters(fitted, new)


def read_new_survival_data(
    fitted: SurvivalData, rows: DesignRows, source: pd.DataFrame, weights: Weights | None = None
) -> SurvivalData:
    """Return the checked data of new ``rows`` that are already encoded, with their responses from ``source``.

    By default their ``weights`` come from the column that weighted the fit.
    """
    if len(rows) != len(source):
        raise DataError(f"newdata describes {len(rows):,} rows, but has outcomes for {len(source):,}.")
    weights = weights or _read_new_weights(fitted.weights, source)
    by_event = zip(fitted.parts.values(), rows.parts)
    new = fitted.with_parts(_read_single_event(part, event_rows, source, weights) for part, event_rows in by_event)
    check_terminal_events(new)
    return new
