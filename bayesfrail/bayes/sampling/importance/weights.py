"""Importance weights: their Pareto smoothing, what they say of a sample's quality, and resampling by them."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesfrail._types import Array
from bayesfrail.bayes.diagnostics import psis

_MAX_PARETO_K = 0.7
_MAX_RELATIVE_WEIGHT = 15  # times the mean
_NEGLIGIBLE_WEIGHT = 0.002  # of the total
_ATTR_PREFIX = "importance_"


class ImportanceDiagnostics(NamedTuple):
    """The quality of an importance sample.

    Attributes
    ----------
    pareto_k : float
        The shape of the weights' upper tail, or infinity if none could be fitted.
    effective_size : float
        The number of independent posterior draws that would be as precise as the equally weighted draws returned.
    n_weights : int
        The number of exact weights that both rest on.
    largest_weight : float
        The largest of those before smoothing, as a share of their sum.
    bias_bound : float
        For draws that were not weighted, a bound on the bias of any posterior mean, in posterior standard deviations.
        It is 0 for draws that were.
    """

    pareto_k: float
    effective_size: float
    n_weights: int
    largest_weight: float
    bias_bound: float = 0.0

    def weights_problem(self) -> str:
        """Return the reason not to trust the weights, or an empty string.

        The limit on k is that of Vehtari et al. (2024). But k describes hundreds of weights, and smoothing would hide
        the one or two that come from a tail which the proposal hardly reaches. So the largest has a limit too.
        """
        max_pareto_k = min(1 - 1 / math.log10(self.n_weights), _MAX_PARETO_K)
        if not self.pareto_k <= max_pareto_k:
            return f"The importance weights have a Pareto k of {self.pareto_k:.2f}, above {max_pareto_k:.2f}"
        if self.largest_weight > max(_NEGLIGIBLE_WEIGHT, _MAX_RELATIVE_WEIGHT / self.n_weights):
            return f"One of the {self.n_weights:,} importance weights is {self.largest_weight:.1%} of their total"
        return ""

    def describe(self) -> str:
        """Return the lines of a printed fit that report on the weights."""
        text = f"Pareto k {self.pareto_k:.2f}, effective size {self.effective_size:,.0f}."
        if not self.bias_bound:
            return text
        return (
            f"{text}\nThe draws needed no weights: {self.n_weights} exact ones bound the bias of any mean by "
            f"{self.bias_bound:.1g} sd."
        )

    def to_attrs(self) -> dict[str, float]:
        """Return the diagnostics as attributes for the group ``sample_stats``, where files and ArviZ keep them."""
        return {_ATTR_PREFIX + name: value for name, value in self._asdict().items()}

    @classmethod
    def from_sample_stats(cls, sample_stats: xr.Dataset) -> "ImportanceDiagnostics | None":
        """Return the diagnostics that ``to_attrs`` gave, or None if the sample is not an importance sample."""
        values = [sample_stats.attrs.get(_ATTR_PREFIX + name) for name in cls._fields]
        return None if None in values else cls._make(np.asarray(value).item() for value in values)


class ImportanceSample(NamedTuple):
    """Equally weighted draws of ``z``, ``(n_draws, n_dims)``, and their diagnostics.

    ``proposal_index``, ``(n_draws,)``, says which proposed point each draw is. Copies of one are next to each other.
    """

    z: Array
    proposal_index: Array
    diagnostics: ImportanceDiagnostics


def normalise(log_weights: Array) -> Array:
    """Return weights that sum to 1, from their logs."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(weights: Array) -> float:
    """Return Kish's effective size of a sample with these weights, which need not sum to 1."""
    return float(weights.sum() ** 2 / (weights @ weights))


def resample(z: Array, log_weights: Array, n_draws: int, rng: np.random.Generator) -> ImportanceSample:
    """Draw from the proposals ``z``, ``(n_proposals, n_dims)``, by their Pareto-smoothed weights.

    Systematic resampling repeats a proposal only if its weight is above ``1 / n_draws``. The copies stay together, as
    the repeated states of a Metropolis chain do, so ArviZ sees them as autocorrelation and lowers its effective sizes.
    """
    smoothed, pareto_k = psis.smooth_log_weights(log_weights)
    cumulative = np.cumsum(normalise(smoothed))
    index = np.searchsorted(cumulative, cumulative[-1] * (np.arange(n_draws) + rng.random()) / n_draws)
    largest = float(normalise(log_weights).max())
    diagnostics = ImportanceDiagnostics(pareto_k, effective_size(np.bincount(index)), len(z), largest)
    return ImportanceSample(z[index], index, diagnostics)
