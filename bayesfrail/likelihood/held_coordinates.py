"""The coordinates of a model in which some of the baseline's parameters are fixed."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.effects import Shift
from bayesfrail.likelihood.coordinates import Coordinates
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model


class HeldBaselineCoordinates(Coordinates):
    """The baseline's places hold its named parameters on their link scales, and not ``phi``.

    A fixed one is the user's, at covariates 0. A free one is the average subject's on the kernel's clock, as in
    ``Model.centred``. So ``phi`` depends on the coefficients too.
    """

    def __init__(self, model: Model, whitening: Array) -> None:
        super().__init__(model, whitening)
        self._baseline = model.event.parametric_baseline
        self._blocks = model.layout.of_role(Role.BASELINE)
        self.lower[self.phi] = -np.inf
        is_rate = np.array([block.name in self._baseline.rates for block in self._blocks for _ in block.labels])
        self._is_free_rate = is_rate & ~self.held[self.phi]

    def _to_phi(self, linked: Array, shift: Shift) -> Array:
        return self._baseline.from_user(self._blocks.split(linked), len(linked), shift)

    def _to_linked(self, phi: Array, shift: Shift) -> Array:
        return self._blocks.join(self._baseline.to_user(phi, shift), (len(phi),))

    def _shift(self, stacked: Array) -> Shift:
        return self._model.event.shift_to_zero(self.beta_of(stacked))

    def phi_of(self, x: Array) -> Array:
        """Converting a parameter to the average subject's takes only others that are the same for everyone."""
        stacked = np.atleast_2d(x)
        mixed = stacked[:, self.phi]
        as_if_at_zero = self._to_phi(np.where(self._is_free_rate, 0.0, mixed), self._shift(stacked))
        centred = np.where(self.held[self.phi], self._to_linked(as_if_at_zero, Shift()), mixed)
        phi = self._to_phi(centred, Shift())
        within_family = np.where(phi.real < self._baseline.floor, self._baseline.floor, phi)
        return np.ascontiguousarray(within_family).reshape(*x.shape[:-1], *self._baseline.shape)

    def point(self, coefficients: Array | float, phi: Array | float = 0.0, strength: Array | float = 0.0) -> Array:
        stacked = np.broadcast_to(phi, self._baseline.shape)[None]
        return super().point(coefficients, self._to_linked(stacked, Shift()), strength)

    def gradient(self, x: Array, by_coefficients: Array, by_phi: Array, by_theta: Array) -> Array:
        slopes = self.jacobian(lambda parameters: parameters.phi.reshape(len(parameters), -1), x)
        return super().gradient(x, by_coefficients, np.zeros(by_phi.shape), by_theta) + by_phi.ravel() @ slopes

    def labels(self) -> list[str]:
        return self._model.layout.labels


def coordinates_for(model: Model, whitening: Array) -> Coordinates:
    """Those that suit what the model holds fixed."""
    holds_baseline = (model.held & model.layout.mask(Role.BASELINE)).any()
    return (HeldBaselineCoordinates if holds_baseline else Coordinates)(model, whitening)
