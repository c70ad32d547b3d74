"""Assigning new rows to the fitted clusters and to the levels of the fitted group terms.

A *grouping* divides the rows by some of their columns, as ``cluster(g)`` and the group term ``(1 | g)`` do.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.data.survival import SurvivalData
from bayesfrail.io import columns
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.group_specific import UNKNOWN_LEVEL, is_nested_in


def assign_groups(
    data: SurvivalData, rows: DesignRows, frame: pd.DataFrame, by_cluster: bool
) -> tuple[DesignRows, Array | None]:
    """Return ``rows``, the encoding of ``frame``, with their group levels; and their clusters if ``by_cluster``.

    A grouping whose columns are left out is unknown, as for a new patient in a known centre. But some grouping must be
    given, and with it any that it is nested in.
    """
    terms = data.design.group_terms
    fitted_levels = {term.grouping: data.rows.required_groups.level_codes(term) for term in terms}
    if by_cluster:
        fitted_levels[data.clustering] = data.cluster
    supplied = [
        level
        for grouping, level in fitted_levels.items()
        if all(columns.matching_positions(frame, name) for name in data.grouping_columns(grouping))
    ]
    new_levels = {}
    for grouping, level in fitted_levels.items():
        is_needed = not supplied or any(is_nested_in(finer, level) for finer in supplied)
        new_levels[grouping] = data.find_groups(grouping, frame) if is_needed else np.full(len(frame), UNKNOWN_LEVEL)
    if terms:
        rows = replace(
            rows, groups=rows.required_groups.with_term_levels(terms, [new_levels[term.grouping] for term in terms])
        )
    return rows, new_levels[data.clustering] if by_cluster else None


def copy_group_levels(
    rows: DesignRows, fitted: DesignRows, examples: Array, is_known: Callable[[Array], bool] | None = None
) -> DesignRows:
    """Return ``rows`` in the same groups as the rows of ``fitted`` at the positions ``examples``, one for each.

    ``is_known`` may pick the groupings to copy, given the levels of all the fitted rows. The others are unknown.
    """
    by_event = zip(rows.parts, fitted.parts)
    return rows.with_parts(_copy_event_levels(part, fitted_part, examples, is_known) for part, fitted_part in by_event)


def _copy_event_levels(
    rows: DesignRows, fitted: DesignRows, examples: Array, is_known: Callable[[Array], bool] | None
) -> DesignRows:
    if rows.groups is None:
        return rows
    unknown = np.full(len(rows), UNKNOWN_LEVEL)
    levels = [
        level[examples] if is_known is None or is_known(level) else unknown for level in fitted.required_groups.level
    ]
    return rows.with_group_levels(np.array(levels))
