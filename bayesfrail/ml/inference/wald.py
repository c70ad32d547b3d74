"""The normal approximation to an estimate, on each parameter's link scale, and the terms of Wald's test."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.errors import warn
from bayesfrail.formula.parser import required_columns
from bayesfrail.model.layout import ParameterLayout, Role
from bayesfrail.model.model import Model

_COLUMNS = pd.Index(["estimate", "se", "lower", "upper"])


@dataclass(frozen=True)
class WaldApproximation:
    """Estimates of the user's parameters on their link scales, and their covariance, which is NaN if it is unknown."""

    layout: ParameterLayout
    link_scale_estimates: Array
    covariance: Array

    def _slopes(self) -> Array:
        """Of each parameter in its link scale."""
        slopes = np.empty(self.layout.size)
        for block in self.layout:
            span = self.layout.block_slice(block)
            slopes[span] = block.link.inverse_derivative(self.link_scale_estimates[span])
        return slopes

    @np.errstate(all="ignore")
    def vcov(self) -> pd.DataFrame:
        """On the parameters' own scales, by the delta method."""
        slopes = self._slopes()
        labels = self.layout.labels
        return pd.DataFrame(self.covariance * np.outer(slopes, slopes), index=labels, columns=labels)

    @np.errstate(all="ignore")
    def summary_table(self, z: float, better: Mapping[int, Sequence[float]]) -> pd.DataFrame:
        """``estimate, se, lower, upper``.

        An interval reaches ``z`` errors each way on the link scale, unless its place has a ``better`` one.
        """
        se = np.sqrt(np.diag(self.covariance))
        lower = np.empty(self.layout.size)
        upper = np.empty(self.layout.size)
        for block in self.layout:
            span = self.layout.block_slice(block)
            lower[span], upper[span] = block.link.back_transformed_interval(
                self.link_scale_estimates[span], z * se[span]
            )
        for place, ends in better.items():
            lower[place], upper[place] = ends
        table = np.column_stack(
            [self.layout.from_link_scale(self.link_scale_estimates), se * np.abs(self._slopes()), lower, upper]
        )
        return pd.DataFrame(table, index=self.layout.labels, columns=_COLUMNS.copy())

    def statistic(self, places: Array) -> float:
        """Wald's, for the hypothesis that some parameters are all 0."""
        covariance = self.covariance[np.ix_(places, places)]
        if not np.isfinite(covariance).all():
            return math.nan
        se = np.sqrt(np.diag(covariance))
        z = self.link_scale_estimates[places] / se
        return float(z @ np.linalg.solve(covariance / np.outer(se, se), z))


def _other_terms(model: Model, name: str, left_out: Array) -> list[str]:
    """Return the terms that hold the column or the term called ``name``, and have coefficients that are ``left_out``.

    ``left_out`` is a mask of shape ``(n_coefficients,)``. A coefficient's label, such as ``beta[age]``, has none.
    """
    event_name, separator, term = name.rpartition("::")
    wanted_prefix = event_name + separator
    factors = [own for event in model.events for own in event.data.design.column_factors]
    prefixes = [prefix for prefix, event in zip(model.event_prefixes, model.events) for _ in event.predictor.columns]
    if any(term in (own.label, own.target.block_name) for event in model.events for own in event.predictor.columns):
        return []
    tested = [set(map(str, factors[place])) for place in model.coefficient_indices(name)]
    others = [
        wanted_prefix + ":".join(str(factor) if str(factor).isidentifier() else factor.text for factor in own)
        for own, prefix, is_left_out in zip(factors, prefixes, left_out)
        if is_left_out and wanted_prefix in ("", prefix)
        if term in required_columns(own, [term]) or any(within < set(map(str, own)) for within in tested)
    ]
    return list(dict.fromkeys(others))


def tested_coefficient_indices(model: Model, names: Sequence[str]) -> Array:
    """Return the places in the layout of the coefficients that some names stand for.

    It warns if other terms hold a named covariate too, since the test is then not of that covariate's whole effect.
    """
    places = model.layout.indices(Role.COEFFICIENTS)
    columns = sorted({column for name in names for column in model.coefficient_indices(name)})
    left_out = ~model.is_fixed[places]
    left_out[columns] = False
    others = {name: terms for name in names if (terms := _other_terms(model, name, left_out))}
    if others:
        terms = list(dict.fromkeys(term for own in others.values() for term in own))
        labels = [model.layout.labels[place] for place in places[columns]]
        warn(
            f"This test leaves out other terms that hold {', '.join(others)}: {', '.join(terms)}. To test them all, "
            f"call wald_test({[*names, *terms]}). For these coefficients alone, give their labels, such as "
            f"{labels[0]!r}."
        )
    return places[columns]
