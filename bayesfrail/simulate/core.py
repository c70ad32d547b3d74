"""Drawing failure times: the step that ``genfrail``, the PyMC distributions and ``sbc`` share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesfrail._types import Array

Inverse = Callable[[Array], Array]  # from the baseline's log cumulative hazard to log time
SMALLEST = 1e-290


def failure_times(inverse: Inverse, eta: Any, frailty: Any, aft: bool, exponential: Array, entry: Any = None) -> Array:
    """The time at which each row's cumulative hazard has grown by a unit ``exponential``; ``inf`` if it never does.

    ``entry`` is the baseline's log cumulative hazard when the row comes at risk.
    """
    with np.errstate(divide="ignore", over="ignore"):
        target = np.log(exponential / frailty) - (0 if aft else eta)
        target = target if entry is None else np.logaddexp(entry, target)
        return np.maximum(np.exp(inverse(target) + (eta if aft else 0)), SMALLEST)
