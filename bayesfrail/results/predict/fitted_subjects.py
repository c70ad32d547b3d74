"""Predictions for subjects that were fitted, as ``conditional="fitted"`` asks: finding them, and their histories.

A cluster's history holds the follow-up of all its members. A new member's survival to ``start`` is further evidence
about the frailty. A fitted subject's is in the history already, and must not be counted again.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesfrail._runtime.slices import GroupRowIndex
from bayesfrail._types import Array, RowSelection
from bayesfrail.data.multi_event import MultiEventData
from bayesfrail.data.subjects import Subjects
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.history import History
from bayesfrail.errors import DataError, warn
from bayesfrail.formula.parser import required_columns
from bayesfrail.io import columns
from bayesfrail.io.labels import match_labels
from bayesfrail.model.model import Model
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.recurrences import has_recurrent_formula
from bayesfrail.terms.factors import Grouping
from bayesfrail.terms.group_specific import UNKNOWN_LEVEL, enclosing_groups

_FROM_THE_DATA = "Take the rows from the data fitted, with their index; or fit with subject= and give that column."


def _has_columns(frame: pd.DataFrame, names: list[str]) -> bool:
    return bool(names) and all(columns.matching_positions(frame, name) for name in names)


def _names_groups(data: SurvivalData, frame: pd.DataFrame, grouping: Grouping) -> bool:
    return _has_columns(frame, data.grouping_columns(grouping))


def _time_columns(data: SurvivalData) -> list[str]:
    return required_columns(data.formula.time_expressions().values(), data.frame.columns)


def _keys(data: SurvivalData, linked: Subjects, frame: pd.DataFrame) -> tuple[str, list[Array], list[Array]]:
    """Return what identifies a subject, in words, and its codes in the fitted rows and in the rows of ``frame``."""
    names_clusters = _names_groups(data, frame, data.clustering)
    fitted, asked = ([data.cluster], [data.find_clusters(frame)]) if names_clusters else ([], [])
    if data.subject_column is not None and _has_columns(frame, [data.subject_column]):
        codes, labels = columns.codes_and_levels(data.frame[data.subject_column])
        given = columns.normalize_dtype(columns.find_column(frame, data.subject_column, "new data"), as_labels=True)
        return f"'{data.subject_column}'", [*fitted, codes], [*asked, match_labels(labels, given)]
    if names_clusters and len(linked.first_rows) == len(data.cluster_labels):
        return f"'{data.cluster_name}'", fitted, asked
    codes, labels = data.frame.index.factorize()
    if names_clusters:
        return f"index label and '{data.cluster_name}'", [*fitted, codes], [*asked, labels.get_indexer(frame.index)]
    return "index label", [codes], [labels.get_indexer(frame.index)]


def _look_up(data: SurvivalData, linked: Subjects, frame: pd.DataFrame) -> Array:
    """Return the position of a fitted row of the subject that each row of ``frame`` stands for."""
    name, fitted, asked = _keys(data, linked, frame)
    keys = pd.MultiIndex.from_arrays(fitted)
    key_of_row, distinct = keys.factorize()
    example = enclosing_groups(key_of_row, np.arange(len(keys)))
    key = distinct.get_indexer(pd.MultiIndex.from_arrays(asked))
    is_shared = np.bincount(key_of_row, linked.subject_of_row != linked.subject_of_row[example][key_of_row]) > 0
    for fault, is_bad in {"no subject": key < 0, "more than one subject": is_shared[key]}.items():
        if is_bad.any():
            raise DataError(
                f"conditional='fitted' finds {fault} with the {name} of rows "
                f"{columns.format_values(frame.index[is_bad])} of "
                f"newdata. {_FROM_THE_DATA}"
            )
    if name.startswith("index") and (is_one_row := np.bincount(key_of_row)[key] == 1).any():
        _warn_if_other_rows(data, frame[is_one_row], example[key][is_one_row])
    return example[key]


def _warn_if_other_rows(data: SurvivalData, frame: pd.DataFrame, positions: Array) -> None:
    """Warn if index labels have led to rows with other times or groups, as they do after ``reset_index()``.

    Covariates may be changed on purpose, so they are compared only if there is nothing else to go by.
    """
    differs = [
        data.find_groups(term.grouping, frame) != term.grouping.find_codes(data.frame.iloc[positions])
        for term in data.design.group_terms
        if _names_groups(data, frame, term.grouping)
    ]
    names = [name for name in _time_columns(data) if name in frame]
    if not (names or differs or _names_groups(data, frame, data.clustering)):
        names = [name for name in data.design.input_columns if name in frame]
    for name in names:
        given, fitted = (
            np.asarray(column, object) for column in (frame[name], data.source_frame[name].iloc[positions])
        )
        both = pd.notna(given) & pd.notna(fitted)
        differs.append(np.where(both, given, 0) != np.where(both, fitted, 0))
    if differs and (is_other := np.any(differs, axis=0)).any():
        warn(
            f"Rows {columns.format_values(frame.index[is_other])} of newdata differ from the fitted rows with the same "
            "index "
            f"labels, whose follow-up conditional='fitted' uses. {_FROM_THE_DATA}"
        )


def matches_fitted_rows(data: SurvivalData, frame: pd.DataFrame) -> Array:
    """For each row of new data, whether it seems to have been taken from the data fitted.

    It does if it has a fitted row's cluster, with that row's subject, or else its times, or else its index label and
    covariates. The index that pandas gives to any small new table is no evidence.
    """
    by_subject = [] if data.subject_column is None else [data.subject_column]
    given = next((names for names in (by_subject, _time_columns(data)) if _has_columns(frame, names)), None)
    if given is None and len(frame) != len(data.frame) and frame.index.equals(pd.RangeIndex(len(frame))):
        return np.zeros(len(frame), bool)
    names = dict.fromkeys([*data.grouping_columns(data.clustering), *(given or data.design.input_columns)])
    shared = [name for name in names if name in frame and name in data.source_frame]
    if not shared:
        return np.zeros(len(frame), bool)
    new, fitted = (
        pd.util.hash_pandas_object(table[shared], index=given is None) for table in (frame, data.source_frame)
    )
    return new.isin(fitted).to_numpy()


@dataclass(frozen=True)
class FittedSubjects:
    """The fitted subject that each row of a prediction is about.

    Attributes
    ----------
    linked : Subjects
        All the fitted rows, linked into subjects.
    members : GroupMembers
        The index from those subjects to their rows.
    subject : array
        Each row's subject, as ``linked`` numbers them.
    end : array
        The time at which that subject's follow-up ends.
    has_failed : array
        Whether it ends with an event that cannot recur.
    """

    all_subjects: Subjects
    subject_members: GroupRowIndex
    subject: Array
    end_of_follow_up: Array
    has_failed: Array

    @classmethod
    def from_frame(cls, model: Model, frame: pd.DataFrame | None) -> "FittedSubjects":
        """Find the subject of each row of ``frame``. Without one, there is a row for every subject."""
        data = model.data
        if isinstance(data, MultiEventData):
            data.check_common_time_scale("conditional='fitted'")
            failed = data.has_terminal_event
        else:
            failed = data.response.has_event & (not has_recurrent_formula(model))
        linked = model.checked_subjects()
        subject = linked.subject_of_row[np.sort(linked.last_rows) if frame is None else _look_up(data, linked, frame)]
        last = linked.last_rows[subject]
        return cls(linked, GroupRowIndex(linked.subject_of_row), subject, data.response.last_seen[last], failed[last])

    def take(self, chosen: RowSelection) -> "FittedSubjects":
        """Return the subjects of some of the rows."""
        return replace(
            self,
            subject=self.subject[chosen],
            end_of_follow_up=self.end_of_follow_up[chosen],
            has_failed=self.has_failed[chosen],
        )

    @property
    def last_rows(self) -> Array:
        """The position among the fitted rows of each subject's latest."""
        return self.all_subjects.last_rows[self.subject]

    def row_positions_at(self, times: Array) -> Array:
        """Return the position of the fitted row whose covariates each subject has just after its time."""
        rows, owner = self.subject_members.rows_of_groups(self.subject)
        has_begun = self.all_subjects.start[rows] <= times[owner]
        by_start = np.argsort(self.all_subjects.start[rows[has_begun]], kind="stable")
        found = self.all_subjects.first_rows[self.subject]
        found[owner[has_begun][by_start]] = rows[has_begun][by_start]  # the latest is written last, and stays
        return found

    def history(self, hazard: Hazard, cluster: Array, start: Array) -> History:
        """Return each subject's cluster's history, without what the subject itself went on to show after ``start``."""
        count = len(cluster)
        if (cluster == UNKNOWN_LEVEL).all():
            return hazard.history(cluster)
        if hazard.model.has_cure or hazard.model.data.response.upper is not None:
            # A subject's one row cannot be subtracted from such a history. So the history is built without that row,
            # and the subject counts as a new member.
            rows, owner = hazard.cluster_members.rows_of_groups(cluster)
            is_other = self.all_subjects.subject_of_row[rows] != self.subject[owner]
            return hazard.history_from_rows(rows[is_other], owner[is_other], count)

        history = replace(hazard.history(cluster), counted_until=np.minimum(start, self.end_of_follow_up))
        rows, owner = self.subject_members.rows_of_groups(
            np.where(start < self.end_of_follow_up, self.subject, UNKNOWN_LEVEL)
        )
        if not rows.size:
            return history
        whole = hazard.history_from_rows(rows, owner, count)
        so_far = hazard.history_from_rows(rows, owner, count, until=start[owner])
        exposure = np.maximum(history.exposure - whole.exposure, 0) + so_far.exposure
        return replace(history, events=history.events - whole.events + so_far.events, exposure=exposure)
