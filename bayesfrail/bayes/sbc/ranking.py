"""The steps that all calibrations share: refit a simulated data set until the chain has mixed, and rank the truth."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bayesfrail._types import Array
from bayesfrail.bayes.sampling.importance import scope
from bayesfrail.bayes.sbc import effective_size
from bayesfrail.bayes.sbc.result import Calibration

N_THINNED_DRAWS = Calibration.n_draws  # posterior draws that the truth is ranked among
N_TUNE = 300
REFIT_ERRORS = (ValueError, RuntimeError, FloatingPointError)  # a refit that raises one is recorded as failed

_INITIAL_DRAWS = 4 * N_THINNED_DRAWS
_MAX_DRAWS = 64 * N_THINNED_DRAWS
_MARGIN = 1.5  # a longer run aims at this many times the effective draws that it needs

Sample = TypeVar("Sample")


class RefitDiagnostics(NamedTuple):
    """One row of ``Calibration.runs``, which has the last two fields only under importance sampling."""

    events: float
    divergences: int = 0
    ess: float = math.nan
    draws: int = _INITIAL_DRAWS
    error: str = ""
    method: str = scope.NUTS
    pareto_k: float = math.nan

    def with_error(self, error: Exception) -> "RefitDiagnostics":
        """Return a copy that records why the refit failed."""
        return self._replace(error=str(error) or type(error).__name__)


class ChainResult(NamedTuple, Generic[Sample]):
    """One chain's sample, the draws that must mix, ``(n_draws, n_quantities)``, and the number of divergences."""

    sample: Sample
    monitored_draws: Array
    n_divergent: int


def sample_until_mixed(
    run: Callable[[int, int], ChainResult[Sample]], refit: RefitDiagnostics, rng: np.random.Generator
) -> tuple[Sample, RefitDiagnostics]:
    """Call ``run(draws, seed)`` with ever more draws, until enough are effective or the longest run is reached."""
    draws = _INITIAL_DRAWS
    while True:
        chain = run(draws, int(rng.integers(2**31)))
        ess = effective_size.min_ess(chain.monitored_draws)
        if not ess < N_THINNED_DRAWS or draws == _MAX_DRAWS:
            return chain.sample, refit._replace(divergences=chain.n_divergent, ess=ess, draws=draws)
        thinning = math.ceil(_MARGIN * draws / max(ess, 1))
        draws = min(N_THINNED_DRAWS * thinning, _MAX_DRAWS)


def thinning_slice(n_draws: int) -> slice:
    """Return the slice that thins a chain, whose length is a multiple of ``N_THINNED_DRAWS``, to that many draws."""
    return slice(None, None, n_draws // N_THINNED_DRAWS)


def rank_statistics(draws: Array, true: Array, rng: np.random.Generator) -> Array:
    """Return each ``true`` quantity's rank among ``draws``, ``(n_draws, n_quantities)``, with ties broken at random."""
    ties = (draws == true).sum(axis=0)
    return (draws < true).sum(axis=0) + rng.integers(ties + 1)
