"""What every calibration does with one simulated data set: refit until it has mixed, and rank the truth."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bayesfrail._types import Array
from bayesfrail.bayes.sbc import effective_size
from bayesfrail.bayes.sbc.result import Calibration

N_THINNED_DRAWS = Calibration.n_draws  # posterior draws that the truth is ranked among
N_TUNE = 300
REFIT_ERRORS = (ValueError, RuntimeError, FloatingPointError)  # of one refit, which is recorded and passed over

_FIRST_RUN = 4 * N_THINNED_DRAWS
_LONGEST_RUN = 64 * N_THINNED_DRAWS
_MARGIN = 1.5  # a longer run aims at so many times the effective draws that it needs

Sample = TypeVar("Sample")


class RefitDiagnostics(NamedTuple):
    """One row of ``Calibration.runs``."""

    events: float
    divergences: int = 0
    ess: float = math.nan
    draws: int = _FIRST_RUN
    error: str = ""

    def with_error(self, error: Exception) -> "RefitDiagnostics":
        """With the reason."""
        return self._replace(error=str(error) or type(error).__name__)


class ChainResult(NamedTuple, Generic[Sample]):
    """One chain's sample, the draws by quantities whose mixing counts, and its number of divergences."""

    sample: Sample
    monitored_draws: Array
    n_divergent: int


def sample_until_mixed(
    run: Callable[[int, int], ChainResult[Sample]], refit: RefitDiagnostics, rng: np.random.Generator
) -> tuple[Sample, RefitDiagnostics]:
    """``run(draws, seed)``, and then longer runs until one has enough effective draws."""
    draws = _FIRST_RUN
    while True:
        chain = run(draws, int(rng.integers(2**31)))
        ess = effective_size.min_ess(chain.monitored_draws)
        if not ess < N_THINNED_DRAWS or draws == _LONGEST_RUN:
            return chain.sample, refit._replace(divergences=chain.n_divergent, ess=ess, draws=draws)
        thinning = math.ceil(_MARGIN * draws / max(ess, 1))
        draws = min(N_THINNED_DRAWS * thinning, _LONGEST_RUN)


def thinning_slice(count: int) -> slice:
    """The draws to keep, of so many."""
    return slice(None, None, count // N_THINNED_DRAWS)


def rank_statistics(kept: Array, true: Array, rng: np.random.Generator) -> Array:
    """Of each true quantity among the draws kept. Ties are broken at random."""
    ties = (kept == true).sum(axis=0)
    return (kept < true).sum(axis=0) + rng.integers(ties + 1)
