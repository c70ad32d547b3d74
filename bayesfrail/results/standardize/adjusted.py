"""Adjusted survival curves: the mean curve of a population, overall or for each value of a column."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.data.new_rows.memberships import copy_group_levels
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.history import History
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.errors import DataError, warn
from bayesfrail.io.labels import match_labels
from bayesfrail.limits import check_curve_table_size
from bayesfrail.model.model import Model
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.output import TableOrDraws, concat_labelled, label_summary
from bayesfrail.results.predict.integrated_effects import predict_in_clusters
from bayesfrail.results.standardize.cohort import Cohort, cohort_failure_probability
from bayesfrail.results.standardize.population import Population
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.group_specific import UNKNOWN_LEVEL, enclosing_groups, is_nested_in


class _KnownGroups:
    """The clusters and groups that a column's value determines, as a centre's name does its centre and its region.

    ``codes`` numbers each fitted row's value of that column. If it is None, every group is unknown.
    """

    def __init__(self, model: Model, codes: Array | None) -> None:
        data = model.data
        self._data = data
        self._codes = codes
        has_frailty = data.is_clustered and model.frailty_structure.conditions_on_cluster(True)
        self._knows_cluster = has_frailty and self._determines(data.cluster)
        groups = [event_model.data.rows.groups for event_model in model.single_event_models]
        levels = [level for event_groups in groups if event_groups is not None for level in event_groups.level]
        self.is_any_known = self._knows_cluster or any(map(self._determines, levels))

    def _determines(self, level: Array) -> bool:
        """Return whether the column's value fixes a row's ``level``, in a grouping that has more than one."""
        return self._codes is not None and level.max() > 0 and is_nested_in(self._codes, level)

    def assign(self, rows: DesignRows, example: int) -> tuple[DesignRows, Array]:
        """Return ``rows`` moved to the known groups of the fitted row at position ``example``, and their cluster.

        The cluster has shape ``(1,)``, and is ``UNKNOWN_LEVEL`` unless the column determines it. An ``example`` of
        ``UNKNOWN_LEVEL`` stands for a value that the fit has not seen.
        """
        if example == UNKNOWN_LEVEL or not self.is_any_known:
            return rows, np.full(1, UNKNOWN_LEVEL)
        cluster = np.full(1, self._data.cluster[example] if self._knows_cluster else UNKNOWN_LEVEL)
        return copy_group_levels(rows, self._data.rows, np.full(len(rows), example), self._determines), cluster


def _mean_survival(cohort: Cohort, rows: DesignRows, cluster: Array, requested: Array, level: float) -> TableOrDraws:
    """Return a cohort's mean curve. ``rows`` are its rows in their groups, all in the one ``cluster``."""
    hazard = cohort.hazard
    times = hazard.model.data.tie_resolver.snap(requested)
    hazard.warn_if_past_follow_up(rows, times)

    def survival(cluster_hazard: Hazard, cluster_rows: DesignRows, history: History) -> Array:
        failed = cohort_failure_probability(cluster_hazard, cluster_rows, cohort.normalized_weights, times, history)
        return np.array(hazard.interval_method.summarise_probability(failed, level, complement=True))

    summary = predict_in_clusters(survival, hazard, rows, cluster, hazard.history(cluster))
    return label_summary(hazard.interval_method, "survival", summary, {"time": requested})


def _fitted_codes(data: SurvivalData, by: str, population: Population) -> tuple[Array | None, pd.Index]:
    """Return ``data.factorize_column(by)``; or None and no labels, if only a new population has the whole column."""
    try:
        return data.factorize_column(by)
    except DataError:
        population.factorize_column(by)  # which raises unless it has the column
        return None, pd.Index([])


def _example_rows(codes: Array | None, fitted_labels: pd.Index, labels: pd.Index) -> Array:
    """Return the position of a fitted row with each of ``labels``, or ``UNKNOWN_LEVEL`` if there is none."""
    if codes is None:
        return np.full(len(labels), UNKNOWN_LEVEL)
    positions = match_labels(fitted_labels, labels)
    return np.where(positions < 0, UNKNOWN_LEVEL, enclosing_groups(codes, np.arange(len(codes)))[positions])


@progress_bar.with_progress("Adjusted survival")
def adjusted_survival(
    population: Population,
    hazard_for: Callable[[bool], Hazard],
    times: ArrayLike,
    by: str | None,
    standardize: bool,
    level: float,
) -> TableOrDraws:
    """Return the survival curve averaged over the subjects, or one for each value of the column ``by``.

    ``hazard_for(conditional)`` gives the fit's hazard, with or without the effects of the groups fitted.
    """
    model = population.model
    data = model.data
    checked_times = check_times("times", times)
    weights = population.weights
    subject_rows = partial(population.subject_rows, until=data.tie_resolver.snap(checked_times).max(initial=0.0))

    def checked_hazard(conditional: bool, n_curves: int) -> Hazard:
        hazard = hazard_for(conditional)
        hazard.check_n_times(len(checked_times))
        hazard.interval_method.check_size(n_curves * len(checked_times))
        return hazard

    if by is None:
        everyone = Cohort(*subject_rows(checked_hazard(False, 1), {}), weights)
        return _mean_survival(everyone, everyone.rows, np.full(1, UNKNOWN_LEVEL), checked_times, level)

    codes, fitted_labels = _fitted_codes(data, by, population)
    is_grouping_column = any(by in data.grouping_columns(grouping) for grouping in data.groupings)
    sets_covariate = standardize and by in data.design.input_columns
    groups = _KnownGroups(model, None if sets_covariate and not is_grouping_column else codes)
    sets_group = standardize and is_grouping_column and groups.is_any_known
    columns_to_set = [by] if sets_covariate else []
    if sets_group and codes is not None:  # the covariates that are constant within a group go with it
        columns_to_set = [
            name for name in data.design.input_columns if is_nested_in(codes, pd.factorize(data.frame[name])[0])
        ]
    own_codes, labels = (None, fitted_labels) if sets_covariate or sets_group else population.factorize_column(by)
    check_curve_table_size(len(labels), len(checked_times))
    hazard = checked_hazard(groups.is_any_known, len(labels))
    if own_codes is not None:
        hazard, observed_rows = subject_rows(hazard, {})

    curves = []
    examples = _example_rows(codes, fitted_labels, labels)
    for code, (label, example) in progress_bar.track(enumerate(zip(labels, examples))):
        if own_codes is None:
            setting = {name: data.frame[name].iloc[example] for name in columns_to_set}
            cohort = Cohort(*subject_rows(hazard, setting), weights)
        elif (members := np.flatnonzero(own_codes == code)).size:
            cohort = Cohort(hazard, observed_rows.take(members), weights[members])
        else:
            warn(f"No subject starts with {by} = {label!r}, so that group has no curve.")
            continue
        curves.append((label, _mean_survival(cohort, *groups.assign(cohort.rows, example), checked_times, level)))
    return concat_labelled(by, curves)
