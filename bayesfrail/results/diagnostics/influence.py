"""Dfbeta residuals: the change in each coefficient, to first order, from leaving out part of the data.

What is left out is a *unit*: a cluster if there is a frailty to integrate out of it, and otherwise a row.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._runtime.slices import consecutive_slices
from bayesfrail._types import Array
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.errors import warn
from bayesfrail.model.model import Model
from bayesfrail.results.diagnostics.residuals import sum_by_code
from bayesfrail.terms.group_specific import enclosing_groups, is_nested_in


class Influence(NamedTuple):
    """The coefficients less what they would be without each unit, and their standard errors.

    ``dfbeta`` is ``(n_coefficients, n_units)``, and ``se`` is ``(n_coefficients,)``.
    """

    dfbeta: Array
    se: Array


def _group_of_each_unit(data: SurvivalData, by: str) -> tuple[Array, pd.Index]:
    """Return the code of each cluster's value of the column ``by``, and the codes' labels."""
    codes, labels = data.factorize_column(by)
    if not is_nested_in(data.cluster, codes):
        raise ValueError(
            f"The rows of one '{data.cluster_name}' share a random effect, so they are left out together, but "
            f"'{by}' varies among them. Leave out by=, or name a column that groups whole clusters."
        )
    return enclosing_groups(data.cluster, codes), labels.rename(by)


def _warn_of_whole_levels(model: Model, by: str) -> None:
    """Warn if leaving out a value of ``by`` takes every row of some latent effect, which is far from a small change."""
    for event in model.events:
        codes, _ = event.data.factorize_column(by)
        for term in event.groups.latent_terms:
            if is_nested_in(event.data.rows.required_groups.level_codes(term), codes):
                warn(
                    f"Leaving out a '{by}' takes whole levels of {term}, whose effects absorb any small change. So "
                    "dfbeta understates the influence on a covariate that varies between them. Refit without it."
                )
                return


def dfbeta_residuals(
    model: Model, influence_of: Callable[[Model], Influence], event: str | None, by: str | None, standardize: bool
) -> pd.DataFrame:
    """Return a table of units, or of the values of ``by``, by one event's coefficients.

    ``influence_of`` takes the model with its units as clusters. ``standardize`` divides by the standard errors.
    """
    index = model.data.event_index(event)
    columns = model.events[index].predictor.columns
    has_covariate = [bool(column.term) for column in columns]
    if not any(has_covariate):
        raise ValueError(
            "This fit has no coefficients of a formula's covariates. The influential clusters of a custom PyMC "
            "model are those with a high pareto_k in loo()."
        )
    by_unit = model.with_units_as_clusters()
    data = by_unit.data
    groups = None if by is None else _group_of_each_unit(data, by)
    if by is not None:
        _warn_of_whole_levels(model, by)

    dfbeta, se = influence_of(by_unit)
    if standardize:
        dfbeta = dfbeta / np.where(se == 0, 1.0, se)[:, None]  # a fixed coefficient has no error, and does not move
    span = consecutive_slices(len(part.predictor.columns) for part in model.events)[index]
    are_rows = model.frailty is NO_FRAILTY or not (data.is_clustered or data.subject_column)
    units = data.frame.index if are_rows else data.cluster_labels.to_flat_index().rename(data.cluster_name)
    table = pd.DataFrame(dfbeta[span].T, units, [column.label for column in columns]).loc[:, has_covariate]
    return table if groups is None else sum_by_code(table, *groups)
