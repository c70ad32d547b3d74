"""The boundaries of the group terms' parameters: a standard deviation of 0, and a correlation of 1 or -1.

The optimiser's coordinates ``x`` hold each correlation as an angle, with 1 and -1 at right angles. There the boundaries
are not bounds, but points about which the likelihood is symmetric. So a search converges to them as to any maximum. But
it cannot leave one that it starts on, and it may end with a sign flipped.
"""

import math
from collections.abc import Iterator

import numpy as np

from bayesfrail._types import Array
from bayesfrail.likelihood.coordinates import OptimizerCoordinates
from bayesfrail.model import group_effects
from bayesfrail.model.group_effects import START_SD
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model
from bayesfrail.optimize.maximize import Maximum

RIGHT_ANGLE = math.pi / 2
_NEAR_RIGHT_ANGLE = 1.4  # but far enough from one that a search can move
_SE_TOLERANCE = 1e-3  # in standard errors: a coordinate this near a boundary has converged to it
_ABSOLUTE_TOLERANCE = 1e-6  # and so has one this near in the coordinate's units


class GroupParameterBoundaries:
    """The boundaries of one model's group parameters.

    Attributes
    ----------
    lower : array
        The coordinates' lower bounds, with 0 for an ``sd`` whose sign would flip a fixed correlation.
    """

    def __init__(self, model: Model, coordinates: OptimizerCoordinates) -> None:
        self._groups = model.groups
        self._coordinates = coordinates
        self._sd_indices = coordinates.sd_indices
        self._angle_indices = coordinates.angle_indices
        every_sd = model.layout.indices(Role.GROUP_SDS)
        pairs = [
            (term.effect_columns, pair)
            for term in model.groups.terms
            for pair in group_effects.correlation_pairs(len(term.effect_columns))
        ]
        self._sds_of_angle = every_sd[
            np.array([[columns[k] for k in pair] for columns, pair in pairs], int).reshape(-1, 2)
        ]
        self._only_angles = self._angle_indices[np.array([len(columns) == 2 for columns, _ in pairs], bool)]
        self.lower = coordinates.lower.copy()
        self.lower[self._sds_of_angle[np.nan_to_num(model.fixed_values[self._angle_indices]) != 0]] = 0.0

    def is_only_angle_of_term(self, index: int) -> bool:
        """Return whether the coordinate at ``index`` is the angle of a term with just two effects."""
        return index in self._only_angles

    def is_undefined_angle(self, x: Array) -> Array:
        """Return a mask of the coordinates that are angles between two effects of which one has an ``sd`` of 0."""
        undefined = np.zeros(len(x), bool)
        undefined[self._angle_indices] = (x[self._sds_of_angle] == 0).any(axis=1)
        return undefined

    def canonicalize(self, x: Array) -> Array:
        """Return coordinates of the same model with no ``sd`` below 0 and no angle beyond a right angle."""
        if (x[self._sd_indices] >= 0).all() and (np.abs(x[self._angle_indices]) <= RIGHT_ANGLE).all():
            return x
        signs = np.where(x[self._sds_of_angle] < 0, -1, 1).prod(axis=1)
        canonical = x.copy()
        canonical[self._sd_indices] = np.abs(x[self._sd_indices])
        canonical[self._angle_indices] = self._groups.angles_from_correlations(
            signs * self._groups.correlations_from_angles(x[self._angle_indices])
        )
        return self._coordinates.with_fixed_values(canonical)

    def snap_to_boundary(self, x: Array, information: Array, movable: Array) -> tuple[Array, Array]:
        """Return canonical ``x`` with each coordinate that has converged to a boundary put on it, and their mask.

        An undefined angle is set to 0, and is in the mask too.
        """
        x = self.canonicalize(x)
        boundary = np.full(len(x), np.nan)
        boundary[self._sd_indices] = 0.0
        boundary[self._angle_indices] = np.copysign(RIGHT_ANGLE, x[self._angle_indices])
        distance = np.abs(x - boundary)
        distance_in_se = distance * np.sqrt(np.abs(np.diag(information)))
        on_boundary = movable & ((distance_in_se < _SE_TOLERANCE) | (distance < _ABSOLUTE_TOLERANCE))
        x = np.where(on_boundary, boundary, x)
        undefined = self.is_undefined_angle(x) & movable
        return np.where(undefined, 0.0, x), on_boundary | undefined

    def move_off_boundary(self, x: Array, movable: Array) -> Array:
        """Return ``x`` with each movable coordinate off its boundary, as a start for a search."""
        interior = x.copy()
        interior[self._sd_indices] = np.where(x[self._sd_indices] == 0, START_SD, x[self._sd_indices])
        interior[self._angle_indices] = x[self._angle_indices].clip(-_NEAR_RIGHT_ANGLE, _NEAR_RIGHT_ANGLE)
        return np.where(movable, interior, x)

    def extreme_correlation_starts(self, x: Array, movable: Array) -> Iterator[Array]:
        """Yield starts with the undefined correlations near -1 and then near 1, if there are any."""
        undefined = self.is_undefined_angle(x) & movable
        if undefined.any():
            for angle in (-_NEAR_RIGHT_ANGLE, _NEAR_RIGHT_ANGLE):
                yield np.where(undefined, angle, self.move_off_boundary(x, movable))

    def prepare_profile(self, best: Maximum, index: int) -> tuple[Array, Array]:
        """Return the start of one coordinate's profile, and a mask of the coordinates that may move along it.

        A group parameter on a boundary stays there, except the correlation of a pair of effects whose ``sd`` is
        profiled.
        """
        movable = best.is_free.copy()
        movable[self._coordinates.strength_indices] = True
        related_angles = np.intersect1d(
            self._angle_indices[(self._sds_of_angle == index).any(axis=1)], self._only_angles
        )
        released = np.isin(np.arange(len(movable)), related_angles) & ~best.is_free & ~self.is_undefined_angle(best.x)
        released &= ~self._coordinates.is_fixed
        return self.move_off_boundary(best.x, released), (movable & ~self._coordinates.is_fixed) | released
