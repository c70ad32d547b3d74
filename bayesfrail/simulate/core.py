"""Failure times by inversion of the cumulative hazard, and the protocol of a frozen SciPy distribution.

``genfrail``, the PyMC distributions and ``sbc`` all draw through here. The protocol saves importing ``scipy.stats``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import ArrayLike

from bayesfrail._types import Array
from bayesfrail.distributions.effects import CovariateEffects

if TYPE_CHECKING:
    from typing_extensions import TypeIs

InverseLogCumhaz = Callable[[Array], Array]  # from the baseline's log cumulative hazard to log time
MIN_SIMULATED_TIME = 1e-290


def solve_failure_times(
    inverse: InverseLogCumhaz,
    eta: Array,
    frailty: Array,
    effects: CovariateEffects,
    exponential: Array,
    entry: Array | None = None,
) -> Array:
    """Return when each row's cumulative hazard has grown by its unit ``exponential`` draw; ``inf`` if it never does.

    ``eta`` is the linear predictor, and ``entry`` the baseline's log cumulative hazard when the row comes at risk. The
    arrays broadcast together.
    """
    shift = effects.baseline_shift(eta)
    with np.errstate(divide="ignore", over="ignore"):
        target = np.log(exponential / frailty) - shift.log_hazard_factor
        if entry is not None:
            target = np.logaddexp(entry, target)
        return np.maximum(np.exp(inverse(target) + shift.log_time_factor), MIN_SIMULATED_TIME)


class ScipyDistribution(Protocol):
    """A frozen SciPy distribution, such as ``scipy.stats.uniform(0, 10)``."""

    def rvs(self, size: int, random_state: np.random.Generator) -> Array: ...
    def sf(self, x: ArrayLike, /) -> Array: ...
    def ppf(self, q: ArrayLike, /) -> Array: ...
    def isf(self, q: ArrayLike, /) -> Array: ...
    def median(self) -> float: ...
    def support(self) -> tuple[float, float]: ...


def is_scipy_distribution(argument: object) -> TypeIs[ScipyDistribution]:
    """Return whether an argument is a distribution to draw from, as opposed to the values themselves."""
    return hasattr(argument, "rvs")
