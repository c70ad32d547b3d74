"""What every calibration does with one simulated data set: refit until it has mixed, and rank the truth."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bayesfrail._types import Array
from bayesfrail.bayes.sbc import effective_size
from bayesfrail.bayes.sbc.result import Calibration

KEPT = Calibration.n_draws  # posterior draws that the truth is ranked among
TUNE = 300
FAILURES = (ValueError, RuntimeError, FloatingPointError)  # of one refit, which is recorded and passed over

_FIRST_RUN = 4 * KEPT
_LONGEST_RUN = 64 * KEPT
_MARGIN = 1.5  # a longer run aims at so many times the effective draws that it needs

Sample = TypeVar("Sample")


class Refit(NamedTuple):
    """One row of ``Calibration.runs``."""

    events: float
    divergences: int = 0
    ess: float = math.nan
    draws: int = _FIRST_RUN
    error: str = ""

    def failed(self, error: Exception) -> "Refit":
        """With the reason."""
        return self._replace(error=str(error) or type(error).__name__)


class Chain(NamedTuple, Generic[Sample]):
    """One chain's sample, the draws by quantities whose mixing counts, and its number of divergences."""

    sample: Sample
    watched: Array
    divergences: int


def sample_until_mixed(
    run: Callable[[int, int], Chain[Sample]], refit: Refit, rng: np.random.Generator
) -> tuple[Sample, Refit]:
    """``run(draws, seed)``, and then longer runs until one has enough effective draws."""
    draws = _FIRST_RUN
    while True:
        chain = run(draws, int(rng.integers(2**31)))
        ess = effective_size.least(chain.watched)
        if not ess < KEPT or draws == _LONGEST_RUN:
            return chain.sample, refit._replace(divergences=chain.divergences, ess=ess, draws=draws)
        thinning = math.ceil(_MARGIN * draws / max(ess, 1))
        draws = min(KEPT * thinning, _LONGEST_RUN)


def thinned(count: int) -> slice:
    """The draws to keep, of so many."""
    return slice(None, None, count // KEPT)


def ranks(kept: Array, true: Array, rng: np.random.Generator) -> Array:
    """Of each true quantity among the draws kept. Ties are broken at random."""
    ties = (kept == true).sum(axis=0)
    return (kept < true).sum(axis=0) + rng.integers(ties + 1)
