"""Baselines whose hazard is a positive combination of piecewise polynomials."""

import math
from collections.abc import Sequence
from types import ModuleType

import numpy as np

from bayesfrail._types import Array, ArrayOrTensor
from bayesfrail.distributions.baselines.base import Baseline, BaselineParameter, CumhazGrowth
from bayesfrail.distributions.effects import PH, BaselineShift
from bayesfrail.distributions.links import SQRT_LINK
from bayesfrail.kernels.baselines import flexible as kernels

_CUBIC_ORDER = 4  # the number of coefficients of a cubic
# A ramp's half-width, as a fraction of the shorter piece beside its knot; below 1/2, so that no ramps meet.
_RAMP_FRACTION = 0.45
_MIN_START_HEIGHT = 1e-2  # above 0, where the likelihood has no slope in a height's square root
_MAX_START_LOG_CUMHAZ = 2  # few subjects live beyond this, so a Weibull fit says nothing there


def _basis_table(breaks: Array, hazard: Array) -> Array:
    """Return the kernel's table of the polynomial coefficients of each basis function's integral on each piece.

    ``hazard`` is ``(n_pieces, n_basis, 4)`` and the table ``(n_pieces, n_basis + 1, 5)``. The extra entry of each piece
    holds the time at which the piece begins, and that time's log.
    """
    n_pieces, n_basis, _ = hazard.shape
    powers = np.arange(_CUBIC_ORDER + 1)
    table = np.zeros((n_pieces, n_basis + 1, len(powers)))
    cumhaz = table[:, :n_basis]
    cumhaz[:, :, 1:] = hazard / powers[1:]
    for piece, width in enumerate(np.diff(breaks)):
        cumhaz[piece + 1, :, 0] = cumhaz[piece] @ width**powers
    piece_starts = table[:, n_basis]
    piece_starts[:, 0] = breaks
    piece_starts[1:, 1] = np.log(breaks[1:])
    return table


class PiecewisePolynomialHazard(Baseline):
    """A hazard that is a sum of basis functions, each times a non-negative *height*.

    The kernel's parameters ``phi`` are the square roots of the heights, so that a height of 0 is an ordinary maximum.
    The basis functions sum to 1: equal heights give a constant hazard. Past ``end`` the hazard stays constant.

    Parameters
    ----------
    knots : array
        The inner knots, in the kernel's unit of time.
    end : float
        The end of follow-up.
    smooth : bool
        Asks for a hazard with a continuous slope, without which an AFT likelihood has no gradient.
    """

    kernel = kernels.flexible
    default_effects = PH
    is_ph_family = True
    nested_families = ("exponential",)
    convergence_hint = "Try fewer knots."
    n_default_knots: int
    has_smooth_knots: bool  # whether the hazard's curvature too is continuous at the inner knots

    def __init__(self, knots: Array, end: float, smooth: bool) -> None:
        self.breakpoints, hazard = self._pieces(knots, end, smooth)
        self.basis = _basis_table(self.breakpoints, hazard)
        self.phi_names = tuple(f"rate[{k + 1}]" for k in range(hazard.shape[1]))
        self.parameters = tuple(BaselineParameter(name, SQRT_LINK) for name in self.phi_names)

    def _pieces(self, knots: Array, end: float, smooth: bool) -> tuple[Array, Array]:
        """Return the time at which each piece begins, and the basis functions as cubics in the time since then.

        The coefficients are ``(n_pieces, n_basis, 4)``, with the constant term first.
        """
        raise NotImplementedError

    def phi_to_user(
        self, phi: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        factor = xp.exp((shift.log_hazard_factor - shift.log_time_factor) / 2)
        return [root * factor for root in phi]

    def user_to_phi(
        self, linked: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        factor = xp.exp((shift.log_time_factor - shift.log_hazard_factor) / 2)
        return [root * factor for root in linked]

    def starting_values(self, sigma: float) -> list[list[float]]:
        """Return two starts: each height at the Weibull hazard averaged over its basis function, and all at 1."""
        grid = np.linspace(0, max(self.breakpoints[-1] * 1.01, 1.0), 2001)[1:]
        just_before_breaks = self.breakpoints[1:] * (1 - 1e-9)
        times = np.unique(np.concatenate([grid, just_before_breaks]))

        basis_log_cumhaz = self.log_cumhaz(
            np.log(times), np.arange(self.n_parameters)[:, None], np.eye(self.n_parameters)
        )
        areas = np.diff(np.exp(basis_log_cumhaz), prepend=0)
        weibull_cumhaz = np.exp(np.minimum(np.log(times) / sigma, _MAX_START_LOG_CUMHAZ))
        weibull_hazard = np.diff(weibull_cumhaz, prepend=0) / np.diff(times, prepend=0)
        heights = np.maximum(areas @ weibull_hazard / areas.sum(axis=1), _MIN_START_HEIGHT)
        return [list(np.sqrt(heights)), list(np.ones(self.n_parameters))]

    def cumhaz_growth(self, phi: Array) -> CumhazGrowth:
        last_height = phi[:, -1]
        return CumhazGrowth(log_time_power=np.where(last_height == 0, 0, np.inf), rate=np.ones(len(phi)))

    def typical_log_time(self, phi: Array) -> Array:
        return np.zeros(len(phi))


class PiecewiseConstantHazard(PiecewisePolynomialHazard):
    """A constant hazard between knots. Smoothed, each step is a ramp over the nearer half of the pieces beside it."""

    name = "piecewise"
    n_default_knots = 5
    has_smooth_knots = False

    def _pieces(self, knots: Array, end: float, smooth: bool) -> tuple[Array, Array]:
        n_basis = len(knots) + 1
        levels = np.zeros((n_basis, n_basis, _CUBIC_ORDER))
        levels[:, :, 0] = np.eye(n_basis)
        if not smooth:
            return np.append(0.0, knots), levels

        widths = np.diff([0.0, *knots, np.inf])
        half_width = _RAMP_FRACTION * np.minimum(widths[:-1], widths[1:])
        hazard = np.repeat(levels, 2, axis=0)[:-1]  # levels and ramps in turn
        for k, width in enumerate(2 * half_width):
            ramp = hazard[2 * k + 1]
            rise = np.array([0, 0, 3 / width**2, -2 / width**3])  # from 0 to 1, flat at both ends
            ramp[k] -= rise
            ramp[k + 1] += rise
        return np.append(0.0, np.column_stack([knots - half_width, knots + half_width])), hazard


class SplineHazard(PiecewisePolynomialHazard):
    """Cubic M-splines, each rescaled to a B-spline. Smoothed, the last two share a height."""

    name = "spline"
    n_default_knots = 3
    has_smooth_knots = True

    def _pieces(self, knots: Array, end: float, smooth: bool) -> tuple[Array, Array]:
        from scipy.interpolate import BSpline

        degree = _CUBIC_ORDER - 1
        breaks = np.array([0.0, *knots, end])
        heights = np.eye(len(knots) + _CUBIC_ORDER)
        if smooth:
            heights = np.column_stack([heights[:, :-2], heights[:, -2:].sum(axis=1)])
        spline = BSpline(np.pad(breaks, degree, mode="edge"), heights, degree)
        taylor = [spline(breaks, nu=order) / math.factorial(order) for order in range(_CUBIC_ORDER)]
        hazard = np.stack(taylor, axis=-1)
        hazard[-1, :, 1:] = 0  # constant past the end
        return breaks, hazard


FLEXIBLE_BASELINES: dict[str, type[PiecewisePolynomialHazard]] = {
    baseline.name: baseline for baseline in (PiecewiseConstantHazard, SplineHazard)
}
