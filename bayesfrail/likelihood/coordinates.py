"""The scale on which a likelihood is maximised.

The coordinates of a model in which some of the baseline's parameters are fixed.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.effects import BaselineShift
from bayesfrail.model.group_effects import START_SD, GroupParameters
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.predictor import LinearPredictor
from bayesfrail.terms.predictor_targets import CURE_INTERCEPT

_COMPLEX_STEP = 1e-30  # its square is lost beside any value, so a derivative by it is exact
_LARGEST_STRENGTH = 700  # whose exponential is finite
_LARGEST_LOADING = 25.0  # stands for infinity: the first event then has next to none of the frailty
_LEAST_VARIANCE = 1e-16  # of a combination of standardised covariates: any less is rounding


def complex_step_jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    """Results by coordinates: the derivatives at ``x`` of a function of values by coordinates."""
    return function(x + _COMPLEX_STEP * 1j * np.eye(len(x))).imag.T / _COMPLEX_STEP


def _absorbed_means(predictor: LinearPredictor, free: Array) -> Array:
    """Coefficients by covariates: the means that the cure's constant takes over from its covariates, if free."""
    is_constant = np.array([column == CURE_INTERCEPT for column in predictor.columns], bool)
    is_its_own = np.array([column.target == CURE_INTERCEPT.target for column in predictor.columns], bool) & ~is_constant
    return np.outer(is_constant & free, is_its_own * predictor.mean)


class WhitenedCovariates(NamedTuple):
    """Covariates, transformed to be uncorrelated and of size 1.

    Attributes
    ----------
    covariates : array
        Covariates by rows.
    whitening : array
        ``beta`` is this times the coefficients of ``covariates``.
    size : array
        The root mean square of each covariate beforehand, in its predictor's unit.
    """

    covariates: Array
    whitening: Array
    root_mean_square: Array

    @classmethod
    def from_model(cls, model: Model) -> "WhitenedCovariates":
        """By the symmetric root, which keeps each new covariate nearest to its own old one.

        Only those of one predictor are mixed. One whose coefficient is fixed is only rescaled, so that it keeps a
        coordinate to itself.
        """
        event = model.event
        X = event.predictor.centred_covariates(event.data.rows)
        height = X.shape[1]
        free = ~model.is_fixed[model.layout.indices(Role.COEFFICIENTS)]
        absorbed = _absorbed_means(event.predictor, free)
        X -= absorbed.sum(axis=0)[:, None]
        size = np.sqrt(np.einsum("ij,ij->i", X, X) / height)
        X /= size[:, None]
        aims = [column.target for column in event.predictor.columns]
        alike = np.array([aims.index(aim) for aim in aims])
        is_mixed = np.outer(free, free) & np.equal.outer(alike, alike)
        correlations = np.where(is_mixed, X @ X.T / height, np.eye(len(X)))
        variances, axes = np.linalg.eigh(correlations)
        root = axes / np.sqrt(np.maximum(variances, _LEAST_VARIANCE)) @ axes.T
        units = event.coefficient_units
        root *= units[:, None]
        whitening = root / size[:, None]
        return cls(root @ X, whitening - absorbed @ whitening, size / units)


class ThetaAndDerivative(NamedTuple):
    """``theta``, and its derivative in the frailty's strength."""

    value: float
    grad_strength: float


class OptimizerCoordinates:
    """A vector ``x`` with the model's layout, in which each part has the scale that suits an optimiser.

    The coefficients are those of whitened covariates, the baseline's places hold ``phi``, and ``theta``'s holds the
    frailty's strength, as does that of an integrated ``sd``. Another ``sd`` is in large effects, and a correlation's
    place holds its angle. Neither has bounds: the likelihood is symmetric about an ``sd`` of 0 and about a right angle.
    A loading stands for itself.

    Attributes
    ----------
    coefficients, phi, strength, loadings, sd, angle : array
        The positions of each part, which may be none.
    lower, upper : array
        The bounds of ``x``.
    held : array
        Which coordinates stand for fixed parameters.
    """

    def __init__(self, model: Model, whitening: Array) -> None:
        self._model = model
        self._whitening = whitening
        self._phi_shape = model.event.baseline.phi_shape
        self.size = model.layout.size
        self.coefficient_indices = model.layout.indices(Role.COEFFICIENTS)
        self.phi_indices = model.layout.indices(Role.BASELINE)
        self.strength_indices = model.frailty_indices
        self.loading_indices = model.layout.indices(Role.LOADING)
        self._every_sd = model.layout.indices(Role.GROUP_SDS)
        self.sd_indices = self._every_sd[model.groups.latent_effect_columns]
        self.angle_indices = model.layout.indices(Role.CORRELATIONS)
        self._sd_unit = model.groups.effect_scale[model.groups.latent_effect_columns]
        self.lower = self.join(
            coefficients=-np.inf, phi=model.event.baseline.phi_lower_bound, strength=0.0, others=-np.inf
        )
        self.upper = self.join(coefficients=np.inf, phi=np.inf, strength=model.frailty.max_strength, others=np.inf)
        self.is_fixed = model.is_fixed
        free_loadings = model.free_indices(Role.LOADING)
        self.lower[free_loadings] = -_LARGEST_LOADING
        self.upper[free_loadings] = _LARGEST_LOADING

    @cached_property
    def _held_values(self) -> Array:
        values = self._model.layout.to_link_scale(self._model.fixed_values)
        values[self.coefficient_indices] /= np.diag(self._whitening)
        power = 1 if self._model.groups.integrated_term is None else 2
        values[self.strength_indices] = self._model.frailty.theta_to_strength(values[self.strength_indices] ** power)
        values[self.sd_indices] /= self._sd_unit
        values[self.angle_indices] = np.arcsin(values[self.angle_indices])
        return values

    def with_fixed_values(self, x: Array) -> Array:
        """With the held coordinates at their values."""
        return np.where(self.is_fixed, self._held_values, x)

    def make_point(self, coefficients: Array | float, phi: Array | float = 0.0, strength: Array | float = 0.0) -> Array:
        """The coordinates of these values, as far as they are not held. Group effects are moderate, and loadings 0."""
        x = self.join(coefficients, phi, strength)
        x[self.sd_indices] = START_SD
        return self.with_fixed_values(x)

    def gradient(self, x: Array, by_coefficients: Array, by_phi: Array, by_theta: Array) -> Array:
        """At ``x``, from the derivatives in the likelihood's own arguments."""
        of_theta, *of_loadings = by_theta
        gradient = self.join(
            by_coefficients, by_phi, of_theta * self.theta_from_strength(self.to_strength(x)).grad_strength
        )
        if of_loadings:
            gradient[self.loading_indices] = of_loadings
        return gradient

    def to_beta(self, x: Array) -> Array:
        """From values by coordinates."""
        return x[:, self.coefficient_indices] @ self._whitening.T

    def join(
        self, coefficients: Array | float, phi: Array | float = 0.0, strength: Array | float = 0.0, others: float = 0.0
    ) -> Array:
        """One vector from its parts. A part that the model lacks is ignored."""
        x = np.full(self.size, others)
        x[self.coefficient_indices] = coefficients
        x[self.phi_indices] = np.ravel(phi)
        x[self.strength_indices] = strength
        return x

    def to_phi(self, x: Array) -> Array:
        """Strata by the kernel's parameters, after any leading axes of ``x``."""
        return x[..., self.phi_indices].reshape(*x.shape[:-1], *self._phi_shape)

    def to_strength(self, x: Array) -> Array:
        """Without a frailty it is 0."""
        return x[..., self.strength_indices].sum(axis=-1)

    def theta_from_strength(self, strength: float | Array) -> ThetaAndDerivative:
        """At one strength."""
        law = self._model.frailty
        strength = min(float(strength), _LARGEST_STRENGTH)
        nudged = law.strength_to_theta(np.array(strength + _COMPLEX_STEP * 1j))
        return ThetaAndDerivative(float(law.strength_to_theta(strength)), float(nudged.imag / _COMPLEX_STEP))

    def to_theta_and_loadings(self, x: Array) -> Array:
        """``theta`` and then any loadings, as the likelihood takes them."""
        strength = min(float(self.to_strength(x)), _LARGEST_STRENGTH)
        return np.concatenate([[self._model.frailty.strength_to_theta(strength)], x[self.loading_indices]])

    def labels(self) -> list[str]:
        """The user's parameter that each coordinate chiefly stands for."""
        labels = np.array(self._model.layout.labels, object)
        labels[self.phi_indices] = self._model.event.baseline.coordinate_labels()
        return labels.tolist()

    def sd_scale(self, place: int) -> float:
        """What one of the coordinates in ``sd`` counts in."""
        return float(self._sd_unit[self.sd_indices == place].item())

    def to_group_parameters(self, x: Array) -> GroupParameters:
        """From values by coordinates, without effects."""
        natural = x.copy()
        natural[:, self.sd_indices] *= self._sd_unit
        if self._model.groups.integrated_term is not None:
            natural[:, self.strength_indices] = np.sqrt(
                self._model.frailty.strength_to_theta(x[:, self.strength_indices])
            )
        return GroupParameters(natural[:, self._every_sd], x[:, self.angle_indices], np.zeros((len(x), 0)))

    @np.errstate(over="ignore")
    def _parameters(self, x: Array) -> Parameters:
        return Parameters(
            beta=self.to_beta(x),
            phi=self.to_phi(x),
            theta=self._model.frailty.strength_to_theta(self.to_strength(x)),
            groups=self.to_group_parameters(x) if self._every_sd.size else None,
            loadings=x[:, self.loading_indices] if self.loading_indices.size else None,
        )

    def to_parameters(self, x: Array) -> Parameters:
        """From values by coordinates, each moved within the bounds."""
        return self._parameters(np.clip(x, self.lower, self.upper))

    @np.errstate(divide="ignore")
    def from_parameters(self, parameters: Parameters) -> Array:
        """The inverse of ``parameters``, for one value."""
        x = self.make_point(
            coefficients=np.linalg.solve(self._whitening, parameters.beta[0]),
            phi=parameters.phi[0],
            strength=self._model.frailty.theta_to_strength(parameters.theta),
        )
        if parameters.loadings is not None:
            (x[self.loading_indices],) = parameters.loadings
        if parameters.groups is not None:
            x[self.sd_indices] = parameters.groups.sd[0, self._model.groups.latent_effect_columns] / self._sd_unit
            x[self.angle_indices] = parameters.groups.angle[0]
        return x

    @np.errstate(all="ignore")
    def jacobian(self, function: Callable[[Parameters], Array], x: Array) -> Array:
        """Results by coordinates: the derivatives at ``x`` of a function of the parameters, by the complex step."""
        return complex_step_jacobian(lambda nudged: function(self._parameters(nudged)), x)


class FixedBaselineCoordinates(OptimizerCoordinates):
    """The baseline's places hold its named parameters on their link scales, and not ``phi``.

    A fixed one is the user's, at covariates 0. A free one is the average subject's on the kernel's clock, as in
    ``Model.centred``. So ``phi`` depends on the coefficients too.
    """

    def __init__(self, model: Model, whitening: Array) -> None:
        super().__init__(model, whitening)
        self._baseline = model.event.parametric_baseline
        self._blocks = model.layout.sublayout(Role.BASELINE)
        self.lower[self.phi_indices] = -np.inf
        is_rate = np.array([block.name in self._baseline.rate_names for block in self._blocks for _ in block.labels])
        self._is_free_rate = is_rate & ~self.is_fixed[self.phi_indices]

    def _to_phi(self, linked: Array, shift: BaselineShift) -> Array:
        return self._baseline.from_user(self._blocks.split(linked), len(linked), shift)

    def _to_linked(self, phi: Array, shift: BaselineShift) -> Array:
        return self._blocks.join(self._baseline.to_user(phi, shift), (len(phi),))

    def _shift(self, stacked: Array) -> BaselineShift:
        return self._model.event.shift_to_zero_covariates(self.to_beta(stacked))

    def to_phi(self, x: Array) -> Array:
        """Converting a parameter to the average subject's takes only others that are the same for everyone."""
        stacked = np.atleast_2d(x)
        mixed = stacked[:, self.phi_indices]
        as_if_at_zero = self._to_phi(np.where(self._is_free_rate, 0.0, mixed), self._shift(stacked))
        centred = np.where(self.is_fixed[self.phi_indices], self._to_linked(as_if_at_zero, BaselineShift()), mixed)
        phi = self._to_phi(centred, BaselineShift())
        within_family = np.where(phi.real < self._baseline.phi_lower_bound, self._baseline.phi_lower_bound, phi)
        return np.ascontiguousarray(within_family).reshape(*x.shape[:-1], *self._baseline.phi_shape)

    def make_point(self, coefficients: Array | float, phi: Array | float = 0.0, strength: Array | float = 0.0) -> Array:
        stacked = np.broadcast_to(phi, self._baseline.phi_shape)[None]
        return super().make_point(coefficients, self._to_linked(stacked, BaselineShift()), strength)

    def gradient(self, x: Array, by_coefficients: Array, by_phi: Array, by_theta: Array) -> Array:
        slopes = self.jacobian(lambda parameters: parameters.phi.reshape(len(parameters), -1), x)
        return super().gradient(x, by_coefficients, np.zeros(by_phi.shape), by_theta) + by_phi.ravel() @ slopes

    def labels(self) -> list[str]:
        return self._model.layout.labels


def make_coordinates(model: Model, whitening: Array) -> OptimizerCoordinates:
    """Those that suit what the model holds fixed."""
    holds_baseline = (model.is_fixed & model.layout.mask(Role.BASELINE)).any()
    return (FixedBaselineCoordinates if holds_baseline else OptimizerCoordinates)(model, whitening)
