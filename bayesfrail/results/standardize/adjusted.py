"""Adjusted survival curves: the mean curve of the subjects fitted, overall or for each value of a column."""

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.data.new_rows.memberships import place_like
from bayesfrail.distributions.frailties.history import History
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.errors import warn
from bayesfrail.limits import check_curves
from bayesfrail.model.model import Model
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.predict.integrated_effects import predict_in_clusters
from bayesfrail.results.predict.subject_paths import subject_rows
from bayesfrail.results.predict.targets import COLUMNS
from bayesfrail.results.standardize.cohort import Cohort, failed_share, lead_with
from bayesfrail.terms.design import Rows
from bayesfrail.terms.group_specific import UNKNOWN, homes, is_within


class _KnownGroups:
    """The clusters and groups that a column's values single out, as a centre's name does its centre and its region.

    ``codes`` numbers each fitted row's value of that column. If it is None, every group is unknown.
    """

    def __init__(self, model: Model, codes: Array | None) -> None:
        data = model.data
        self._data = data
        self._codes = codes
        has_frailty = data.clustered and model.sharing.conditions_on_cluster(True)
        self._knows_cluster = has_frailty and self._determines(data.cluster)
        groups = [alone.data.rows.groups for alone in model.alone]
        levels = [level for own in groups if own is not None for level in own.level]
        self.any = self._knows_cluster or any(map(self._determines, levels))

    def _determines(self, level: Array) -> bool:
        return self._codes is not None and level.max() > 0 and is_within(self._codes, level)

    def place(self, rows: Rows, example: int) -> tuple[Rows, Array]:
        """Return ``rows`` in the known groups of the fitted row at the position ``example``, and their one cluster."""
        cluster = np.full(1, self._data.cluster[example] if self._knows_cluster else UNKNOWN)
        if not self.any:
            return rows, cluster
        return place_like(rows, self._data.rows, np.full(len(rows), example), self._determines), cluster


def _survival_table(cohort: Cohort, rows: Rows, cluster: Array, asked: Array, level: float) -> pd.DataFrame:
    """Return the table of a cohort's mean curve. ``rows`` are its rows in their groups, all in the one ``cluster``."""
    hazard = cohort.hazard
    times = hazard.model.data.clock.snap(asked)
    hazard.warn_unknown(rows, times)

    @np.errstate(divide="ignore")
    def survival(own: Hazard, its_rows: Rows, history: History) -> Array:
        pooled_cumhaz = -np.log1p(-failed_share(own, its_rows, cohort.shares, times, history))
        return np.array(hazard.spread.summarise(pooled_cumhaz, level, lambda cumhaz: np.exp(-cumhaz)))

    found = predict_in_clusters(survival, hazard, rows, cluster, hazard.history(cluster))
    return pd.DataFrame({"time": asked, **dict(zip(COLUMNS, found))})


def _with_values(hazard: Hazard, setting: dict[str, Hashable]) -> tuple[Hazard, Rows]:
    """Return the fitted rows as if some columns had one value in all of them, and the hazard to use for them."""
    data = hazard.model.data
    if not setting:
        return hazard, data.rows
    if len(setting) == 1:
        ((name, value),) = setting.items()
        return hazard.as_if(name, value)
    new = hazard.for_new(data.frame[data.design.inputs].assign(**setting), conditional=False)
    return new.hazard, new.rows


@progress_bar.titled("Adjusted survival")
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
    hazard.check_times_at_once(len(points))
    subjects = model.link_subjects()
    weights = data.weights.row[subjects.first_rows]
    by_subject = partial(subject_rows, model, subjects, until=data.clock.snap(points).max(initial=0.0))
    if by is None:
        everyone = Cohort(hazard, by_subject(data.rows), weights)
        return _survival_table(everyone, everyone.rows, np.full(1, UNKNOWN), points, level)

    codes, labels = data.grouping(by)
    check_curves(len(labels), len(points))
    names_groups = any(by in data.columns_for(grouping) for grouping in data.groupings)
    sets_covariate = standardize and by in data.design.inputs
    known = _KnownGroups(model, None if sets_covariate and not names_groups else codes)
    sets_group = standardize and names_groups and known.any
    hazard = hazard_for(known.any)
    columns_set = [by] if sets_covariate else []
    if sets_group:
        columns_set = [name for name in data.design.inputs if is_within(codes, pd.factorize(data.frame[name])[0])]
    own_rows = None if sets_covariate or sets_group else by_subject(data.rows)

    parts = []
    examples = homes(codes, np.arange(len(codes)))
    for code, (label, example) in progress_bar.steps(enumerate(zip(labels, examples))):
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
        parts.append(lead_with(table, by, label))
    return pd.concat(parts, ignore_index=True)
