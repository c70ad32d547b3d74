"""The coordinates in which a likelihood is maximised, and the maps between them and a model's parameters.

``phi`` is the baseline kernel's unconstrained parameters, which describe an average subject. A frailty's *strength* is
a function of ``theta`` that is 0 for no frailty. A *parameter set* is one value of all the parameters, and
``Parameters`` is a stack of ``n_sets`` of them.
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
_MAX_STRENGTH = 700  # whose exponential is finite
_MAX_LOADING = 25.0  # stands for infinity: the first event then has next to none of the frailty
_MIN_VARIANCE = 1e-16  # of a combination of standardised covariates: any less is rounding


def complex_step_jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    """Return the Jacobian of ``function`` at ``x`` by the complex step, ``(n_outputs, len(x))``.

    ``function`` maps a stack of points, ``(n_points, len(x))``, to ``(n_points, n_outputs)``.
    """
    return function(x + _COMPLEX_STEP * 1j * np.eye(len(x))).imag.T / _COMPLEX_STEP


def _absorbed_means(predictor: LinearPredictor, free: Array) -> Array:
    """Return the means that the cure's intercept, if it is free, absorbs from the cure's covariates.

    The result is ``(n_coefficients, n_coefficients)``, and 0 outside the intercept's row.
    """
    is_intercept = np.array([column == CURE_INTERCEPT for column in predictor.columns], bool)
    is_cure = np.array([column.target == CURE_INTERCEPT.target for column in predictor.columns], bool)
    is_covariate = is_cure & ~is_intercept
    return np.outer(is_intercept & free, is_covariate * predictor.mean)


class WhitenedCovariates(NamedTuple):
    """Covariates, transformed to be uncorrelated and to have a root mean square of 1.

    Attributes
    ----------
    covariates : array, ``(n_coefficients, n_rows)``
    whitening : array, ``(n_coefficients, n_coefficients)``
        ``beta`` is this times the coefficients of ``covariates``.
    root_mean_square : array, ``(n_coefficients,)``
        The size of each covariate before whitening, in its predictor's unit.
    """

    covariates: Array
    whitening: Array
    root_mean_square: Array

    @classmethod
    def from_model(cls, model: Model) -> "WhitenedCovariates":
        """Whiten a model's covariates by the symmetric root, which keeps each one nearest to its original.

        Only covariates of the same predictor are mixed. One whose coefficient is fixed is only rescaled, so that it
        keeps a coordinate to itself.
        """
        event = model.event
        X = event.predictor.centred_covariates(event.data.rows)
        n_rows = X.shape[1]
        free = ~model.is_fixed[model.layout.indices(Role.COEFFICIENTS)]
        absorbed = _absorbed_means(event.predictor, free)
        X -= absorbed.sum(axis=0)[:, None]
        rms = np.sqrt(np.einsum("ij,ij->i", X, X) / n_rows)
        X /= rms[:, None]
        targets = [column.target for column in event.predictor.columns]
        target_codes = np.array([targets.index(target) for target in targets])
        is_mixed = np.outer(free, free) & np.equal.outer(target_codes, target_codes)
        correlations = np.where(is_mixed, X @ X.T / n_rows, np.eye(len(X)))
        variances, axes = np.linalg.eigh(correlations)
        root = axes / np.sqrt(np.maximum(variances, _MIN_VARIANCE)) @ axes.T
        units = event.coefficient_units
        root *= units[:, None]
        whitening = root / rms[:, None]
        return cls(root @ X, whitening - absorbed @ whitening, rms / units)


class ThetaAndDerivative(NamedTuple):
    """``theta``, and its derivative in the frailty's strength."""

    value: float
    grad_strength: float


class OptimizerCoordinates:
    """The map between a model's parameters and a vector ``x``, scaled to suit an optimiser.

    ``x`` has the model's layout. It holds the coefficients of whitened covariates, ``phi`` for the baseline, and the
    strength for ``theta`` or for the ``sd`` of an intercept that is integrated out. Any other ``sd`` is in units of a
    large effect, and a correlation is the sine of its coordinate, an angle. Neither has bounds: the likelihood is
    symmetric about an ``sd`` of 0 and about a right angle. Loadings are not transformed.

    Attributes
    ----------
    coefficient_indices, phi_indices, strength_indices, loading_indices, sd_indices, angle_indices : array
        The positions of each part in ``x``, which may be empty.
    lower, upper : array, ``(size,)``
        The bounds of ``x``.
    is_fixed : array, ``(size,)``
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
        self._all_sd_indices = model.layout.indices(Role.GROUP_SDS)
        self.sd_indices = self._all_sd_indices[model.groups.latent_effect_columns]
        self.angle_indices = model.layout.indices(Role.CORRELATIONS)
        self._sd_unit = model.groups.effect_scale[model.groups.latent_effect_columns]
        self.lower = self.join(
            coefficients=-np.inf, phi=model.event.baseline.phi_lower_bound, strength=0.0, others=-np.inf
        )
        self.upper = self.join(coefficients=np.inf, phi=np.inf, strength=model.frailty.max_strength, others=np.inf)
        self.is_fixed = model.is_fixed
        free_loadings = model.free_indices(Role.LOADING)
        self.lower[free_loadings] = -_MAX_LOADING
        self.upper[free_loadings] = _MAX_LOADING

    @cached_property
    def _fixed_coordinates(self) -> Array:
        values = self._model.layout.to_link_scale(self._model.fixed_values)
        values[self.coefficient_indices] /= np.diag(self._whitening)
        power = 1 if self._model.groups.integrated_term is None else 2
        values[self.strength_indices] = self._model.frailty.theta_to_strength(values[self.strength_indices] ** power)
        values[self.sd_indices] /= self._sd_unit
        values[self.angle_indices] = np.arcsin(values[self.angle_indices])
        return values

    def with_fixed_values(self, x: Array) -> Array:
        """Return ``x`` with the fixed coordinates set to their values."""
        return np.where(self.is_fixed, self._fixed_coordinates, x)

    def make_point(self, coefficients: Array | float, phi: Array | float = 0.0, strength: Array | float = 0.0) -> Array:
        """Return ``x`` for these values, where not fixed. Each ``sd`` is moderate, and loadings and angles are 0."""
        x = self.join(coefficients, phi, strength)
        x[self.sd_indices] = START_SD
        return self.with_fixed_values(x)

    def gradient(self, x: Array, grad_coefficients: Array, grad_phi: Array, grad_frailty: Array) -> Array:
        """Return the gradient in ``x``, from those in the likelihood's arguments. Any loadings follow ``theta``."""
        grad_theta, *grad_loadings = grad_frailty
        gradient = self.join(
            grad_coefficients, grad_phi, grad_theta * self.theta_from_strength(self.to_strength(x)).grad_strength
        )
        if grad_loadings:
            gradient[self.loading_indices] = grad_loadings
        return gradient

    def to_beta(self, x: Array) -> Array:
        """Return ``beta``, ``(n_sets, n_coefficients)``, from ``x``, ``(n_sets, size)``."""
        return x[:, self.coefficient_indices] @ self._whitening.T

    def join(
        self, coefficients: Array | float, phi: Array | float = 0.0, strength: Array | float = 0.0, others: float = 0.0
    ) -> Array:
        """Assemble one vector from its parts. A part that the model lacks is ignored."""
        x = np.full(self.size, others)
        x[self.coefficient_indices] = coefficients
        x[self.phi_indices] = np.ravel(phi)
        x[self.strength_indices] = strength
        return x

    def to_phi(self, x: Array) -> Array:
        """Return ``phi``, ``(..., n_strata, n_phi_columns)``, from ``x``, ``(..., size)``."""
        return x[..., self.phi_indices].reshape(*x.shape[:-1], *self._phi_shape)

    def to_strength(self, x: Array) -> Array:
        """Return the strength in each vector of ``x``, ``(..., size)``; 0 if the model has no frailty."""
        return x[..., self.strength_indices].sum(axis=-1)

    def theta_from_strength(self, strength: float | Array) -> ThetaAndDerivative:
        """Return ``theta`` and its derivative at one strength."""
        frailty = self._model.frailty
        strength = min(float(strength), _MAX_STRENGTH)
        nudged = frailty.strength_to_theta(np.array(strength + _COMPLEX_STEP * 1j))
        return ThetaAndDerivative(float(frailty.strength_to_theta(strength)), float(nudged.imag / _COMPLEX_STEP))

    def to_theta_and_loadings(self, x: Array) -> Array:
        """Return ``theta`` and then any loadings, as the likelihood takes them, from one vector ``x``."""
        strength = min(float(self.to_strength(x)), _MAX_STRENGTH)
        return np.concatenate([[self._model.frailty.strength_to_theta(strength)], x[self.loading_indices]])

    def labels(self) -> list[str]:
        """Return the label of the user's parameter that each coordinate chiefly stands for."""
        labels = np.array(self._model.layout.labels, object)
        labels[self.phi_indices] = self._model.event.baseline.coordinate_labels()
        return labels.tolist()

    def sd_scale(self, index: int) -> float:
        """Return the unit of the ``sd`` at ``x[index]``."""
        return float(self._sd_unit[self.sd_indices == index].item())

    def to_group_parameters(self, x: Array) -> GroupParameters:
        """Return the group terms' ``sd`` and angles, without effects, from ``x``, ``(n_sets, size)``."""
        natural = x.copy()
        natural[:, self.sd_indices] *= self._sd_unit
        if self._model.groups.integrated_term is not None:
            variance = self._model.frailty.strength_to_theta(x[:, self.strength_indices])
            natural[:, self.strength_indices] = np.sqrt(variance)
        return GroupParameters(natural[:, self._all_sd_indices], x[:, self.angle_indices], np.zeros((len(x), 0)))

    @np.errstate(over="ignore")
    def _parameters(self, x: Array) -> Parameters:
        return Parameters(
            beta=self.to_beta(x),
            phi=self.to_phi(x),
            theta=self._model.frailty.strength_to_theta(self.to_strength(x)),
            groups=self.to_group_parameters(x) if self._all_sd_indices.size else None,
            loadings=x[:, self.loading_indices] if self.loading_indices.size else None,
        )

    def to_parameters(self, x: Array) -> Parameters:
        """Return the parameter sets at ``x``, ``(n_sets, size)``, once that is clipped to the bounds."""
        return self._parameters(np.clip(x, self.lower, self.upper))

    @np.errstate(divide="ignore")
    def from_parameters(self, parameters: Parameters) -> Array:
        """Return the vector ``x`` of a single parameter set: the inverse of ``to_parameters``."""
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
        """Return the Jacobian in ``x`` of a function of the parameters, ``(n_outputs, size)``, by the complex step."""
        return complex_step_jacobian(lambda nudged: function(self._parameters(nudged)), x)


class FixedBaselineCoordinates(OptimizerCoordinates):
    """Coordinates for a model that fixes some of its baseline's parameters.

    In place of ``phi``, ``x`` holds the baseline's named parameters on their link scales. A fixed one is the user's, at
    covariates 0. A free one is the average subject's on the kernel's time scale, as in ``Model.to_centred``. So ``phi``
    depends on the coefficients too.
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
        """Return ``phi``, after converting each fixed parameter from covariates 0 to the average subject.

        That conversion involves only such other parameters as are the same for every subject.
        """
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

    def gradient(self, x: Array, grad_coefficients: Array, grad_phi: Array, grad_frailty: Array) -> Array:
        phi_jacobian = self.jacobian(lambda parameters: parameters.phi.reshape(len(parameters), -1), x)
        return (
            super().gradient(x, grad_coefficients, np.zeros(grad_phi.shape), grad_frailty)
            + grad_phi.ravel() @ phi_jacobian
        )

    def labels(self) -> list[str]:
        return self._model.layout.labels


def make_coordinates(model: Model, whitening: Array) -> OptimizerCoordinates:
    """Return the coordinates that suit a model, according to whether it fixes any of its baseline."""
    fixes_baseline = (model.is_fixed & model.layout.mask(Role.BASELINE)).any()
    return (FixedBaselineCoordinates if fixes_baseline else OptimizerCoordinates)(model, whitening)
