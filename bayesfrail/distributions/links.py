"""Links: the scales on which parameters are unconstrained, or at least far closer to normal."""

import math
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from bayesfrail._types import Array, ArrayOrTensor


@dataclass(frozen=True)
class Link:
    """The identity link, which is also the base class of the links. ``xp`` is numpy or pytensor.tensor."""

    lower = -math.inf  # the parameter's range, on its natural scale
    upper = math.inf

    def apply(self, value: ArrayOrTensor, xp: ModuleType = np) -> ArrayOrTensor:
        """Map a parameter from its natural scale to the link scale."""
        return value

    def invert(self, linked: ArrayOrTensor, xp: ModuleType = np) -> ArrayOrTensor:
        """Map a parameter from the link scale to its natural scale."""
        return linked

    def inverse_derivative(self, linked: Array) -> Array:
        """Return the derivative of ``invert``."""
        return np.ones_like(linked)

    def log_of_inverse(self, linked: Array) -> Array:
        """Return the log of a positive parameter, without forming the parameter itself, which may overflow."""
        return np.log(linked)

    def back_transformed_interval(self, linked: Array, half_width: Array) -> tuple[ArrayOrTensor, ArrayOrTensor]:
        """Return the ends, on the natural scale, of the interval ``linked`` plus or minus ``half_width``."""
        return self.invert(linked - half_width), self.invert(linked + half_width)


class LogLink(Link):
    """The log link, for a positive parameter."""

    lower = 0.0

    def apply(self, value: ArrayOrTensor, xp: ModuleType = np) -> ArrayOrTensor:
        return xp.log(value)

    def invert(self, linked: ArrayOrTensor, xp: ModuleType = np) -> ArrayOrTensor:
        return xp.exp(linked)

    def inverse_derivative(self, linked: Array) -> Array:
        return np.exp(linked)

    def log_of_inverse(self, linked: Array) -> Array:
        return linked


class SqrtLink(Link):
    """The square-root link, for a parameter that may be exactly 0. The root may have either sign."""

    lower = 0.0

    def apply(self, value: ArrayOrTensor, xp: ModuleType = np) -> ArrayOrTensor:
        return xp.sqrt(value)

    def invert(self, linked: ArrayOrTensor, xp: ModuleType = np) -> ArrayOrTensor:
        return linked**2

    def inverse_derivative(self, linked: Array) -> Array:
        return 2 * linked

    def log_of_inverse(self, linked: Array) -> Array:
        return 2 * np.log(np.abs(linked))

    def back_transformed_interval(self, linked: Array, half_width: Array) -> tuple[ArrayOrTensor, ArrayOrTensor]:
        root = np.abs(linked)
        return np.maximum(root - half_width, 0) ** 2, (root + half_width) ** 2


class LogitLink(Link):
    """The logit link, for a proportion."""

    lower = 0.0
    upper = 1.0

    def apply(self, value: ArrayOrTensor, xp: ModuleType = np) -> ArrayOrTensor:
        return xp.log(value) - xp.log1p(-value)

    def invert(self, linked: ArrayOrTensor, xp: ModuleType = np) -> ArrayOrTensor:
        return 1 / (1 + xp.exp(-linked))

    def inverse_derivative(self, linked: Array) -> Array:
        return self.invert(linked) * self.invert(-linked)

    def log_of_inverse(self, linked: Array) -> Array:
        return -np.logaddexp(0, -linked)


IDENTITY_LINK = Link()
LOG_LINK = LogLink()
LOGIT_LINK = LogitLink()
SQRT_LINK = SqrtLink()
