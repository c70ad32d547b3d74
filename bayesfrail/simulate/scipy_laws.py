"""What the simulator asks of a frozen SciPy distribution, without importing ``scipy.stats``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import ArrayLike

from bayesfrail._types import Array

if TYPE_CHECKING:
    from typing_extensions import TypeIs


class ScipyLaw(Protocol):
    """A frozen SciPy distribution, such as ``scipy.stats.uniform(0, 10)``."""

    def rvs(self, size: int, random_state: np.random.Generator) -> Array: ...
    def sf(self, x: ArrayLike, /) -> Array: ...
    def ppf(self, q: ArrayLike, /) -> Array: ...
    def isf(self, q: ArrayLike, /) -> Array: ...
    def median(self) -> float: ...
    def support(self) -> tuple[float, float]: ...


def is_law(given: object) -> TypeIs[ScipyLaw]:
    """Whether an argument is a law to draw from, as opposed to the values themselves."""
    return hasattr(given, "rvs")
