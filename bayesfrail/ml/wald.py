"""The normal approximation to an estimate, on each parameter's link scale."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.likelihood.layout import Layout

_COLUMNS = pd.Index(["estimate", "se", "lower", "upper"])


@dataclass(frozen=True)
class Wald:
    """Estimates of the user's parameters on their link scales, and their covariance, which is NaN if it is unknown."""

    layout: Layout
    linked: Array
    covariance: Array

    def _slopes(self) -> Array:
        """Of each parameter in its link scale."""
        slopes = np.empty(self.layout.size)
        for block in self.layout:
            span = self.layout.span(block)
            slopes[span] = block.link.slope(self.linked[span])
        return slopes

    @np.errstate(all="ignore")
    def vcov(self) -> pd.DataFrame:
        """On the parameters' own scales, by the delta method."""
        slopes = self._slopes()
        labels = self.layout.labels
        return pd.DataFrame(self.covariance * np.outer(slopes, slopes), index=labels, columns=labels)

    @np.errstate(all="ignore")
    def table(self, z: float, better: Mapping[int, Sequence[float]]) -> pd.DataFrame:
        """``estimate, se, lower, upper``.

        An interval reaches ``z`` errors each way on the link scale, unless its place has a ``better`` one.
        """
        se = np.sqrt(np.diag(self.covariance))
        lower = np.empty(self.layout.size)
        upper = np.empty(self.layout.size)
        for block in self.layout:
            span = self.layout.span(block)
            lower[span], upper[span] = block.link.interval(self.linked[span], z * se[span])
        for place, ends in better.items():
            lower[place], upper[place] = ends
        table = np.column_stack([self.layout.unlink(self.linked), se * np.abs(self._slopes()), lower, upper])
        return pd.DataFrame(table, index=self.layout.labels, columns=_COLUMNS.copy())

    def statistic(self, places: Array) -> float:
        """Wald's, for the hypothesis that some parameters are all 0."""
        covariance = self.covariance[np.ix_(places, places)]
        if not np.isfinite(covariance).all():
            return math.nan
        se = np.sqrt(np.diag(covariance))
        z = self.linked[places] / se
        return float(z @ np.linalg.solve(covariance / np.outer(se, se), z))
