"""Each subject's covariates over time, for the averages and scores that count subjects.

A subject's ``(start, stop]`` rows stop at its exit, so how far they go depends on its outcome. To predict from them
would leak that outcome: only those who live long enough can show a change. A path is therefore followed only if it is
known without them. That is so when the columns that change do so with time alone, alike for everyone, as in
``x:I(start >= 60)``. Otherwise each subject is held at its first row, with a warning.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.data.new_rows.paths import PathRows
from bayesfrail.data.subjects import Subjects
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import DataError, warn
from bayesfrail.formula.parser import required_columns
from bayesfrail.io import columns
from bayesfrail.model.model import Model
from bayesfrail.model.tabulated import TabulatedModel
from bayesfrail.terms.design import DesignRows, PathSegment

_MAX_CHANGES = 30  # times of change that are followed; each costs as much as a whole prediction without any
_ENCODING_RTOL = 1e-9  # by which two encodings of one row may differ

NewSubjects: TypeAlias = tuple[DesignRows, pd.DataFrame]  # a row for each, encoded and as given


def _differ(one: DesignRows, other: DesignRows) -> Array:
    """Return, row by row, whether ``one`` and ``other`` differ in covariates, offset or stratum: ``(n_rows,)``."""

    def stacked(rows: DesignRows) -> Array:
        slopes = () if rows.groups is None else rows.groups.covariates
        return np.vstack([*rows.X, rows.offset, rows.stratum, *slopes])

    return ~np.isclose(stacked(one), stacked(other), rtol=_ENCODING_RTOL, atol=0).all(axis=0)


def find_changes(rows: DesignRows, subjects: Subjects) -> Array:
    """Return whether each row's covariates differ from those of its subject's previous row, ``(n_rows,)``."""
    return np.any([_differ(part, part.take(subjects.previous_rows)) for part in rows.parts], axis=0)


def has_changing_covariates(model: Model) -> bool:
    """Return whether the covariates of some subject differ from one of its rows to the next."""
    return model.data.response.start is not None and bool(find_changes(model.data.rows, model.subjects).any())


def _common_path(
    model: Model,
    subjects: Subjects,
    rows: DesignRows,
    seen: Array,
    changes: Array,
    setting: Mapping[str, Hashable],
    new: NewSubjects | None,
) -> PathRows | None:
    """Return the subjects' paths if the columns that change depend on time alone, and otherwise None.

    In each period, every subject is given those columns' values in one row that starts the period. The paths are
    accepted if they agree with all the rows that ``seen`` marks. ``changes`` are the positions of the rows that differ
    from their subject's previous one. If ``new`` subjects are given, the paths returned are theirs.
    """
    data = model.data
    entry = data.response.entry
    times, first_changes = np.unique(entry[changes], return_index=True)
    changes_stratum = (rows.stratum != rows.stratum[subjects.previous_rows])[seen].any()
    if len(times) > _MAX_CHANGES or isinstance(model, TabulatedModel) or (changes_stratum and model.is_nonparametric):
        return None

    table = pd.DataFrame(
        {name: columns.find_column(data.source_frame, name).array for name in data.design.input_columns}
    )
    table = table.assign(**setting)
    codes = {name: pd.factorize(column)[0] for name, column in table.items()}
    changing = [name for name, code in codes.items() if (code != code[subjects.previous_rows])[seen].any()]
    first_values = table.iloc[subjects.first_rows]
    first = rows.take(subjects.first_rows)

    segments = []
    edges = [0.0, *times, np.inf]
    for start, stop, example in zip(edges, edges[1:], [entry.argmin(), *changes[first_changes]]):
        period_values = table[changing].iloc[example].to_dict()
        try:
            period_rows = data.design.encode_new(first_values.assign(**period_values))
        except DataError:  # such as a stratum that nobody reached, or a term that depends on other rows
            return None
        period_rows = replace(
            period_rows, index=first.index, groups=first.groups
        )  # a group term's covariate must not change
        at_risk = np.flatnonzero(seen & (entry < stop) & (data.response.time > start))
        if _differ(rows.take(at_risk), period_rows.take(subjects.subject_of_row[at_risk])).any():
            return None
        if new is not None:
            new_rows, new_table = new
            period_rows = replace(data.design.encode_new(new_table.assign(**period_values)), groups=new_rows.groups)
        segments.append(PathSegment(np.full(len(period_rows), start), period_rows))
    return PathRows.from_segments(segments[0].rows, segments[1:])


def _warn_of_first_rows(data: SurvivalData, changes: Array, rows_name: str) -> None:
    earliest = data.response.entry[changes].min()
    warn(
        f"Subjects' covariates change from time {earliest:g} on, in {rows_name} "
        f"{columns.format_values(data.frame.index[changes])}, "
        f"and not by a schedule of up to {_MAX_CHANGES} times that all share and that can be followed. So this result "
        f"holds each subject at its first row, and may be far from what happens. Ask for times up to {earliest:g}, or "
        "for the curve of a given path with predict(subject=). If it is the coefficient and not the covariate that "
        "changes, fit tve() to one row for each subject."
    )


def one_row_per_subject(
    model: Model,
    subjects: Subjects,
    rows: DesignRows,
    until: float,
    setting: Mapping[str, Hashable] | None = None,
    recurrences: bool = False,
    new: NewSubjects | None = None,
) -> DesignRows:
    """Return one row for each subject, which follows its covariates up to the time ``until`` if their path is known.

    ``rows`` are the encoded rows of the model's data, in which ``setting`` may have given some columns one value. What
    comes after the event that ends a subject's follow-up does not count. Among several events, the covariates of one
    that recurs count only if the prediction is about its ``recurrences``. If ``new`` subjects are given, the rows
    returned are theirs, and follow any schedule that the model's subjects share.
    """
    first = rows.take(subjects.first_rows) if new is None else new[0]
    if len(subjects.first_rows) == len(rows):
        return first
    data = model.data
    entry = data.response.entry
    has_ended = subjects.has_earlier_marked_row(data.has_terminal_event)
    # A late entrant's first row may come after a change, even if the times asked for do not.
    seen = ~has_ended & ((entry < until) | (entry <= entry[subjects.first_rows].max()))
    matters = data.is_terminal | recurrences

    parts = []
    frozen = np.zeros(len(rows), bool)
    for event_model, event_rows, event_first, is_relevant in zip(
        model.single_event_models, rows.parts, first.parts, matters
    ):
        changed = is_relevant & seen & _differ(event_rows, event_rows.take(subjects.previous_rows))
        path = None
        if changed.any():
            event_new = None if new is None else (event_first, new[1])
            changes = np.flatnonzero(changed)
            path = _common_path(event_model, subjects, event_rows, seen, changes, setting or {}, event_new)
        if path is None:
            frozen |= changed & (entry < until)
        parts.append(event_first if path is None else path)
    if frozen.any():
        _warn_of_first_rows(data, np.flatnonzero(frozen), "rows" if new is None else "the fitted rows")
    return rows.with_parts(parts)


def warn_of_fixed_period_covariate(model: Model, rows: DesignRows, start: float, until: float) -> None:
    """Warn if a prediction from ``start`` to ``until`` holds fixed a covariate that only marks the period of time.

    Such a covariate is made of the response's own times, as in ``x:I(start >= 60)``, on rows split for that purpose.
    """
    data = model.data
    if data.response.start is None or any(len(part.path_segments) > 1 for part in getattr(rows, "parts", [rows])):
        return
    names = set(required_columns(data.formula.time_expressions().values(), data.frame.columns)).intersection(
        data.design.input_columns
    )
    if not names:
        return
    previous = model.subjects.previous_rows
    splits = data.response.start[(previous != np.arange(len(previous))) & ~data.response.has_event[previous]]
    crossed = splits[(splits > start) & (splits < until)]
    if crossed.size:
        warn(
            f"The formula uses {columns.format_values(sorted(names))} as a covariate, which changes at time "
            f"{crossed.min():g}. This prediction holds each row's value for all time, as if every subject stayed in "
            "its first row. Give the rows of a whole path with subject=, or fit tve() to one row for each subject."
        )
