"""New rows with their outcomes, read as the data fitted were."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfrail._types import Array, Table
from bayesfrail.data import cleaning, ties
from bayesfrail.data.multi_event import SeveralData, parts_of
from bayesfrail.data.multi_event_preparation import check_endings
from bayesfrail.data.response import Outcome, read_outcome, read_times
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.ties import Clock, merge
from bayesfrail.data.weights import Weights, read_weights
from bayesfrail.errors import DataError, warn
from bayesfrail.formula.evaluator import Evaluator, evaluate
from bayesfrail.formula.parser import variables
from bayesfrail.io import columns
from bayesfrail.terms.design import Rows
from bayesfrail.terms.factors import Grouping
from bayesfrail.terms.new_data import clean_new

_MOST_CODES = 20  # a column of the status with more values than this is a measurement, in which new ones are expected


def _parts(data: SurvivalData) -> list[SurvivalData]:
    return list(data.parts.values()) if isinstance(data, SeveralData) else [data]


def _response_columns(fitted: SurvivalData) -> list[str]:
    return variables(fitted.formula.response.values(), fitted.frame.columns)


def separate(fitted: SurvivalData, newdata: Table) -> tuple[Table, pd.DataFrame]:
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
        described = {name: newdata[name] for name in newdata if name not in observed or name in fitted.design.inputs}
        return described, columns.as_frame(observed)
    return frame, frame


def _refuse_missing(missing: Mapping[str, Array], index: pd.Index) -> None:
    for name, gone in missing.items():
        if gone.any():
            columns.refuse(name, "is missing", index, gone, "Fill in or drop those rows of newdata.")


def _status_codes(fitted: SurvivalData, frame: pd.DataFrame) -> Array:
    formula = fitted.formula
    return columns.status_codes(evaluate(formula.response["status"], frame, formula.arithmetic))


def status_as_fitted(fitted: SurvivalData, frame: pd.DataFrame, status: Array) -> Array:
    """That of a new ``frame``. If it is always 1 it is censoring, where the data fitted had R's codes of 1 and 2."""
    if "status" not in fitted.formula.response:
        return status
    is_censoring = (_status_codes(fitted, frame) == 1).all() and _status_codes(fitted, fitted.frame).max() == 2
    return np.zeros_like(status) if is_censoring else status


def _check_response_is_by_row(fitted: SurvivalData) -> None:
    """A response such as ``time / time.max()`` would put new rows on another clock."""
    for expression in fitted.formula.response.values():
        part = Evaluator(expression, fitted.formula.arithmetic)
        part.learn(fitted.frame)
        if part.memory or part.depends_on_other_rows(fitted.frame):
            part.refuse_new_rows()


def _warn_of_new_codes(fitted: SurvivalData, frame: pd.DataFrame) -> None:
    """Under ``cause == 'death'``, a code such as ``'dead'`` would pass for censoring."""
    status = fitted.formula.response.get("status")
    if status is None or status.column is not None:
        return
    of_times = variables(fitted.formula.times().values(), frame.columns)
    for name in status.variables(frame.columns):
        codes = fitted.frame[name].unique()
        is_new = ~frame[name].isin(codes).to_numpy()
        if name not in of_times and len(codes) <= _MOST_CODES and is_new.any():
            unseen = columns.few(frame[name][is_new].unique())
            warn(
                f"Column '{name}' has {unseen} in rows {columns.few(frame.index[is_new])} of newdata, but only "
                f"{columns.few(codes, _MOST_CODES)} in the data fitted. Check that {status} means the same in both."
            )


def _outcome(fitted: SurvivalData, source: pd.DataFrame) -> tuple[Outcome, Clock]:
    formula = fitted.formula
    _check_response_is_by_row(fitted)
    frame = clean_new(source, fitted.frame[_response_columns(fitted)])
    _refuse_missing(cleaning.find_missing(formula, frame), frame.index)
    _warn_of_new_codes(fitted, frame)
    times, clock = merge(read_times(formula, frame), ties.noise_in_times(formula, frame, source))
    outcome = read_outcome(formula, frame, times)
    return replace(outcome, status=status_as_fitted(fitted, frame, outcome.status)), clock


def _weights(fitted: Weights, source: pd.DataFrame) -> Weights:
    """From the column that weighted the fit."""
    unweighted = Weights(np.ones(len(source)))
    if (fitted.given == 1).all():
        return unweighted
    if not columns.places_of(source, fitted.name):
        warn(f"The fit is weighted, but newdata has no column '{fitted.name}', so each of its rows counts once.")
        return unweighted
    given = read_weights(fitted.name, fitted.name, source, cluster=None)
    if not (given > 0).all():
        columns.refuse(fitted.name, "is missing or 0", source.index, ~(given > 0), "Drop those rows of newdata.")
    return replace(fitted, given=given) if fitted.sampled else Weights.counting(given, fitted.name)


def _linked(fitted: SurvivalData, new: SurvivalData) -> SurvivalData:
    """With its subjects and clusters, as far as it has their columns. Otherwise each row is its own."""
    of_clusters = fitted.columns_for(fitted.clustering)
    if not all(columns.places_of(new.source, name) for name in of_clusters):
        of_clusters = []
    subject = fitted.subject if new.outcome.start is not None else None
    names = of_clusters if subject is None else [*of_clusters, subject]
    frame = clean_new(new.source, fitted.frame[list(dict.fromkeys(names))], identifiers=names)
    _refuse_missing({name: frame[name].isna().to_numpy() for name in names}, frame.index)

    new = replace(new, frame=frame, subject=subject)
    if of_clusters:
        return new.clustered_by(fitted.clustering)
    alone = replace(new.by_row(), clustering=Grouping((), fitted.formula.arithmetic))
    if subject is None:
        return alone
    cluster, clusters = columns.categories(frame[subject])
    return replace(alone, cluster=cluster, clusters=clusters)


def _read_one(fitted: SurvivalData, rows: Rows, source: pd.DataFrame, weights: Weights) -> SurvivalData:
    outcome, clock = _outcome(fitted, source)
    design = fitted.design.with_rows(rows)
    design.group_terms = []  # the new rows' levels are unknown
    new = replace(fitted, outcome=outcome, clock=clock, design=design, weights=weights, n_dropped=0, source=source)
    return _linked(fitted, new)


def read_new(fitted: SurvivalData, rows: Rows, source: pd.DataFrame) -> SurvivalData:
    """The checked data of some ``rows`` that are encoded already, with their outcomes from a table."""
    if len(rows) != len(source):
        raise DataError(f"newdata describes {len(rows):,} rows, but has outcomes for {len(source):,}.")
    weights = _weights(fitted.weights, source)
    if not isinstance(fitted, SeveralData):
        return _read_one(fitted, rows, source, weights)
    each = zip(fitted.parts.items(), parts_of(rows))
    parts = {name: _read_one(part, own, source, weights) for (name, part), own in each}
    new = SeveralData.of(parts, fitted.recurrent)
    check_endings(new)
    return new
