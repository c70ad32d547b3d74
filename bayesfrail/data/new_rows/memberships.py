"""Which of the fitted groups and clusters some new rows are in."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.data.multi_event import SeveralRows, parts_of
from bayesfrail.data.survival import SurvivalData
from bayesfrail.io import columns
from bayesfrail.terms.design import Rows
from bayesfrail.terms.group_specific import UNKNOWN, is_within


def place(data: SurvivalData, rows: Rows, frame: pd.DataFrame, by_cluster: bool) -> tuple[Rows, Array | None]:
    """The encoded ``rows`` of a ``frame`` with their levels; and, if they are wanted, their clusters.

    A grouping whose columns are left out is unknown, as for a new patient in a known centre. But some grouping must be
    given, and with it any that it lies within.
    """
    terms = data.design.group_terms
    fitted = {term.grouping: data.rows.in_groups.level_of(term) for term in terms}
    if by_cluster:
        fitted[data.clustering] = data.cluster
    given = [
        level
        for grouping, level in fitted.items()
        if all(columns.places_of(frame, name) for name in data.columns_for(grouping))
    ]
    found = {}
    for grouping, level in fitted.items():
        is_needed = not given or any(is_within(finer, level) for finer in given)
        found[grouping] = data.find_groups(grouping, frame) if is_needed else np.full(len(frame), UNKNOWN)
    if terms:
        rows = replace(rows, groups=rows.in_groups.placed(terms, [found[term.grouping] for term in terms]))
    return rows, found[data.clustering] if by_cluster else None


def place_like(rows: Rows, fitted: Rows, examples: Array, is_known: Callable[[Array], bool] | None = None) -> Rows:
    """Return ``rows`` in the same groups as the rows of ``fitted`` at the positions ``examples``, one for each.

    ``is_known`` may pick the groupings to copy, given the levels of all the fitted rows. The others are unknown.
    """
    if isinstance(rows, SeveralRows):
        each = zip(rows.parts, parts_of(fitted))
        return SeveralRows.of([place_like(part, its_fitted, examples, is_known) for part, its_fitted in each])
    if rows.groups is None:
        return rows
    unknown = np.full(len(rows), UNKNOWN)
    levels = [level[examples] if is_known is None or is_known(level) else unknown for level in fitted.in_groups.level]
    return rows.in_levels(np.array(levels))
