"""Drawing failure times: the step that ``genfrail``, the PyMC distributions and ``sbc`` share."""

from collections.abc import Callable

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.effects import Effects

Inverse = Callable[[Array], Array]  # from the baseline's log cumulative hazard to log time
SMALLEST = 1e-290


def failure_times(
    inverse: Inverse, eta: Array, frailty: Array, effects: Effects, exponential: Array, entry: Array | None = None
) -> Array:
    """The time at which each row's cumulative hazard has grown by a unit ``exponential``; ``inf`` if it never does.

    ``entry`` is the baseline's log cumulative hazard when the row comes at risk.
    """
    shift = effects.shift(eta)
    with np.errstate(divide="ignore", over="ignore"):
        target = np.log(exponential / frailty) - shift.hazard
        if entry is not None:
            target = np.logaddexp(entry, target)
        return np.maximum(np.exp(inverse(target) + shift.time), SMALLEST)
