"""The normal approximation to an estimate, on each parameter's link scale, and the terms of Wald's test."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.errors import warn
from bayesfrail.formula.parser import required_columns
from bayesfrail.formula.splines import shorten
from bayesfrail.model.layout import ParameterLayout, Role
from bayesfrail.model.model import Model

_COLUMNS = pd.Index(["estimate", "se", "lower", "upper"])


@dataclass(frozen=True)
class WaldApproximation:
    """Estimates of the user's parameters on their link scales, and their covariance, which is NaN if it is unknown."""

    layout: ParameterLayout
    link_scale_estimates: Array
    covariance: Array

    def _inverse_link_slopes(self) -> Array:
        """Return the derivative of each parameter with respect to its value on the link scale."""
        slopes = np.empty(self.layout.size)
        for block in self.layout:
            span = self.layout.block_slice(block)
            slopes[span] = block.link.inverse_derivative(self.link_scale_estimates[span])
        return slopes

    @np.errstate(all="ignore")
    def vcov(self) -> pd.DataFrame:
        """Return the covariance on the parameters' natural scales, by the delta method."""
        slopes = self._inverse_link_slopes()
        labels = self.layout.labels
        return pd.DataFrame(self.covariance * np.outer(slopes, slopes), index=labels, columns=labels)

    @np.errstate(all="ignore")
    def summary_table(self, z: float, other_intervals: Mapping[int, Sequence[float]]) -> pd.DataFrame:
        """Return ``estimate, se, lower, upper`` by parameter.

        An interval reaches ``z`` standard errors each way on the link scale, unless its index is in
        ``other_intervals``.
        """
        se = np.sqrt(np.diag(self.covariance))
        lower = np.empty(self.layout.size)
        upper = np.empty(self.layout.size)
        for block in self.layout:
            span = self.layout.block_slice(block)
            lower[span], upper[span] = block.link.back_transformed_interval(
                self.link_scale_estimates[span], z * se[span]
            )
        for index, ends in other_intervals.items():
            lower[index], upper[index] = ends
        estimates = self.layout.from_link_scale(self.link_scale_estimates)
        table = np.column_stack([estimates, se * np.abs(self._inverse_link_slopes()), lower, upper])
        return pd.DataFrame(table, index=self.layout.labels, columns=_COLUMNS.copy())

    def statistic(self, indices: Array) -> float:
        """Return Wald's statistic for the hypothesis that the parameters at ``indices`` are all 0."""
        covariance = self.covariance[np.ix_(indices, indices)]
        if not np.isfinite(covariance).all():
            return math.nan
        se = np.sqrt(np.diag(covariance))
        z = self.link_scale_estimates[indices] / se
        return float(z @ np.linalg.solve(covariance / np.outer(se, se), z))


def _other_terms(model: Model, name: str, left_out: Array) -> list[str]:
    """Return the terms that contain the column or the term called ``name``, and have coefficients in ``left_out``.

    ``left_out`` is a mask, ``(n_coefficients,)``. A coefficient's label, such as ``beta[age]``, gives no terms.
    """
    event_name, separator, term = name.rpartition("::")
    wanted_prefix = event_name + separator
    factors = [column_factors for event in model.events for column_factors in event.data.design.column_factors]
    prefixes = [prefix for prefix, event in zip(model.event_prefixes, model.events) for _ in event.predictor.columns]
    columns = [column for event in model.events for column in event.predictor.columns]
    if any(term in (column.label, shorten(column.label), column.target.block_name) for column in columns):
        return []
    tested = [set(map(str, factors[index])) for index in model.coefficient_indices(name)]
    others = []
    for column_factors, prefix, is_left_out in zip(factors, prefixes, left_out):
        if not (is_left_out and wanted_prefix in ("", prefix)):
            continue
        factor_names = set(map(str, column_factors))
        if term in required_columns(column_factors, [term]) or any(subset < factor_names for subset in tested):
            texts = [str(factor) if str(factor).isidentifier() else factor.text for factor in column_factors]
            others.append(wanted_prefix + ":".join(texts))
    return list(dict.fromkeys(others))


def tested_coefficient_indices(model: Model, names: Sequence[str]) -> Array:
    """Return the indices in the layout of the coefficients that ``names`` stand for.

    Warn if other terms contain a named covariate too, since the test is then not of that covariate's whole effect.
    """
    indices = model.layout.indices(Role.COEFFICIENTS)
    columns = sorted({column for name in names for column in model.coefficient_indices(name)})
    left_out = ~model.is_fixed[indices]
    left_out[columns] = False
    others = {name: terms for name in names if (terms := _other_terms(model, name, left_out))}
    if others:
        terms = list(dict.fromkeys(term for named_terms in others.values() for term in named_terms))
        labels = [model.layout.labels[index] for index in indices[columns]]
        warn(
            f"This test leaves out other terms that hold {', '.join(others)}: {', '.join(terms)}. To test them all, "
            f"call wald_test({[*names, *terms]}). For these coefficients alone, give their labels, such as "
            f"{labels[0]!r}."
        )
    return indices[columns]
