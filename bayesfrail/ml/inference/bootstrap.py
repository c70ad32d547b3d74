"""The weighted bootstrap, which refits with independent exponential weights on the clusters."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.errors import check_fraction
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.ml.choose_estimator import EstimatorOptions
from bayesfrail.model.model import Model

_MIN_WEIGHT = 1e-12  # so that no cluster drops out, and no event time with it


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """The result of ``MLFit.bootstrap``.

    Attributes
    ----------
    estimate : pandas.Series
        The estimates of the original fit.
    estimates : pandas.DataFrame
        A row for each replicate. One that did not converge is all NaN.
    n_failed : int
        The number of replicates that did not converge.
    """

    estimate: pd.Series
    estimates: pd.DataFrame
    n_failed: int

    def vcov(self) -> pd.DataFrame:
        """The covariance of the replicates that converged.

        Returns
        -------
        pandas.DataFrame
            With a row and a column for each parameter.
        """
        return self.estimates.cov()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The original estimates, with the replicates' standard deviations and percentile intervals.

        Parameters
        ----------
        level : float
            The confidence level of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``estimate, se, lower, upper`` by parameter.
        """
        tail = (1 - check_fraction("level", level)) / 2
        table = {
            "estimate": self.estimate,
            "se": self.estimates.std(),
            "lower": self.estimates.quantile(tail),
            "upper": self.estimates.quantile(1 - tail),
        }
        return pd.DataFrame(table)

    def __repr__(self) -> str:
        return f"Bootstrap of {len(self.estimates)} replicates, {self.n_failed} failed\n{self.summary()}"


def fit_bootstrap_replicate(model: Model, options: EstimatorOptions, near: Estimate, rng: np.random.Generator) -> Array:
    """Return one replicate's estimates, ``(n_parameters,)``, or NaN if it does not converge. It starts at ``near``."""
    data = model.data
    frequencies = data.cluster_frequencies
    cluster_weights = rng.gamma(frequencies)  # the sum of an exponential weight for each copy of a cluster
    cluster_weights = np.maximum(cluster_weights * frequencies.sum() / cluster_weights.sum(), _MIN_WEIGHT)
    weights = data.weights.with_bootstrap_factor((cluster_weights / frequencies)[data.cluster])

    estimator = options.build_estimator(model.with_data(data.with_weights(weights)))
    estimate = estimator.fit(near)
    if estimate.message:
        return np.full(model.layout.size, np.nan)
    (values,) = model.to_reported(estimator.coordinates.to_parameters(estimate.maximum.x[None]))
    return values
