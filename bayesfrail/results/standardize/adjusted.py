"""Adjusted survival curves: the mean curve of the subjects fitted, overall or for each value of a column."""

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.data.new_rows.memberships import copy_group_levels
from bayesfrail.distributions.frailties.history import History
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.errors import warn
from bayesfrail.limits import check_curve_table_size
from bayesfrail.model.model import Model
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.predict.integrated_effects import predict_in_clusters
from bayesfrail.results.predict.prediction_rows import ESTIMATE_COLUMNS
from bayesfrail.results.predict.subject_paths import one_row_per_subject
from bayesfrail.results.standardize.cohort import Cohort, cohort_failure_probability, prepend_label_column
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.group_specific import UNKNOWN_LEVEL, enclosing_groups, is_nested_in


class _KnownGroups:
    """The clusters and groups that a column's values single out, as a centre's name does its centre and its region.

    ``codes`` numbers each fitted row's value of that column. If it is None, every group is unknown.
    """

    def __init__(self, model: Model, codes: Array | None) -> None:
        data = model.data
        self._data = data
        self._codes = codes
        has_frailty = data.is_clustered and model.frailty_structure.conditions_on_cluster(True)
        self._knows_cluster = has_frailty and self._determines(data.cluster)
        groups = [alone.data.rows.groups for alone in model.single_event_models]
        levels = [level for own in groups if own is not None for level in own.level]
        self.any = self._knows_cluster or any(map(self._determines, levels))

    def _determines(self, level: Array) -> bool:
        return self._codes is not None and level.max() > 0 and is_nested_in(self._codes, level)

    def place(self, rows: DesignRows, example: int) -> tuple[DesignRows, Array]:
        """Return ``rows`` in the known groups of the fitted row at the position ``example``, and their one cluster."""
        cluster = np.full(1, self._data.cluster[example] if self._knows_cluster else UNKNOWN_LEVEL)
        if not self.any:
            return rows, cluster
        return copy_group_levels(rows, self._data.rows, np.full(len(rows), example), self._determines), cluster


def _survival_table(cohort: Cohort, rows: DesignRows, cluster: Array, asked: Array, level: float) -> pd.DataFrame:
    """Return the table of a cohort's mean curve. ``rows`` are its rows in their groups, all in the one ``cluster``."""
    hazard = cohort.hazard
    times = hazard.model.data.tie_resolver.snap(asked)
    hazard.warn_if_past_follow_up(rows, times)

    @np.errstate(divide="ignore")
    def survival(own: Hazard, its_rows: DesignRows, history: History) -> Array:
        pooled_cumhaz = -np.log1p(-cohort_failure_probability(own, its_rows, cohort.normalized_weights, times, history))
        return np.array(hazard.interval_method.summarise(pooled_cumhaz, level, lambda cumhaz: np.exp(-cumhaz)))

    found = predict_in_clusters(survival, hazard, rows, cluster, hazard.history(cluster))
    return pd.DataFrame({"time": asked, **dict(zip(ESTIMATE_COLUMNS, found))})


def _with_values(hazard: Hazard, setting: dict[str, Hashable]) -> tuple[Hazard, DesignRows]:
    """Return the fitted rows as if some columns had one value in all of them, and the hazard to use for them."""
    data = hazard.model.data
    if not setting:
        return hazard, data.rows
    if len(setting) == 1:
        ((name, value),) = setting.items()
        return hazard.counterfactual_rows(name, value)
    new = hazard.encode_new_rows(data.frame[data.design.input_columns].assign(**setting), conditional=False)
    return new.hazard, new.rows


@progress_bar.with_progress("Adjusted survival")
def adjusted_survival(
    hazard_for: Callable[[bool], Hazard], times: ArrayLike, by: str | None, standardize: bool, level: float
) -> pd.DataFrame:
    """Return the survival curve averaged over the subjects, or one for each value of the column ``by``.

    ``hazard_for(conditional)`` gives the fit's hazard, with or without the effects of the groups fitted.
    """
    hazard = hazard_for(False)
    model = hazard.model
    data = model.data
    points = check_times("times", times)
    hazard.check_n_times(len(points))
    subjects = model.checked_subjects()
    weights = data.weights.row_weights[subjects.first_rows]
    by_subject = partial(one_row_per_subject, model, subjects, until=data.tie_resolver.snap(points).max(initial=0.0))
    if by is None:
        everyone = Cohort(hazard, by_subject(data.rows), weights)
        return _survival_table(everyone, everyone.rows, np.full(1, UNKNOWN_LEVEL), points, level)

    codes, labels = data.factorize_column(by)
    check_curve_table_size(len(labels), len(points))
    names_groups = any(by in data.grouping_columns(grouping) for grouping in data.groupings)
    sets_covariate = standardize and by in data.design.input_columns
    known = _KnownGroups(model, None if sets_covariate and not names_groups else codes)
    sets_group = standardize and names_groups and known.any
    hazard = hazard_for(known.any)
    columns_set = [by] if sets_covariate else []
    if sets_group:
        columns_set = [
            name for name in data.design.input_columns if is_nested_in(codes, pd.factorize(data.frame[name])[0])
        ]
    own_rows = None if sets_covariate or sets_group else by_subject(data.rows)

    parts = []
    examples = enclosing_groups(codes, np.arange(len(codes)))
    for code, (label, example) in progress_bar.track(enumerate(zip(labels, examples))):
        members = np.flatnonzero(codes[subjects.first_rows] == code)
        if own_rows is None:
            setting = {name: data.frame[name].iloc[example] for name in columns_set}
            knowing, rows = _with_values(hazard, setting)
            cohort = Cohort(knowing, by_subject(rows, setting=setting), weights)
        elif members.size:
            cohort = Cohort(hazard, own_rows.take(members), weights[members])
        else:
            warn(f"No subject starts with {by} = {label!r}, so that group has no curve.")
            continue
        table = _survival_table(cohort, *known.place(cohort.rows, example), points, level)
        parts.append(prepend_label_column(table, by, label))
    return pd.concat(parts, ignore_index=True)
