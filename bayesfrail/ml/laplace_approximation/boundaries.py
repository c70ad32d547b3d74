"""The edges of the groups' parameters: a standard deviation of 0, and a correlation of 1 or -1.

In the coordinates those are no bounds, but points about which the likelihood is symmetric. So a search converges to
them as to any maximum. But it cannot leave one that it starts on, and it may end with a sign turned round.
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
_LEANING = 1.4  # an angle that is near a right one, but from which a search can move
_CONVERGED = 1e-3  # of a standard error: a coordinate that is this near an edge has converged to it
_VANISHED = 1e-6  # and so has one that is this near in its own units


class GroupParameterBoundaries:
    """Those of one model.

    Attributes
    ----------
    lower : array
        The coordinates' bounds, with one of 0 for an ``sd`` whose sign would turn a fixed correlation round.
    """

    def __init__(self, model: Model, coordinates: OptimizerCoordinates) -> None:
        self._groups = model.groups
        self._coordinates = coordinates
        self._sd = coordinates.sd_indices
        self._angle = coordinates.angle_indices
        every_sd = model.layout.indices(Role.GROUP_SDS)
        pairs = [
            (term.effect_columns, pair)
            for term in model.groups.terms
            for pair in group_effects.correlation_pairs(len(term.effect_columns))
        ]
        self._sds_of_angle = every_sd[np.array([[slots[k] for k in pair] for slots, pair in pairs], int).reshape(-1, 2)]
        self._of_pairs = self._angle[np.array([len(slots) == 2 for slots, _ in pairs], bool)]
        self.lower = coordinates.lower.copy()
        self.lower[self._sds_of_angle[np.nan_to_num(model.fixed_values[self._angle]) != 0]] = 0.0

    def is_only_angle_of_term(self, place: int) -> bool:
        """Whether an angle is the only one of its term."""
        return place in self._of_pairs

    def is_undefined_angle(self, x: Array) -> Array:
        """By coordinate: whether it is an angle with an effect that does not vary."""
        undefined = np.zeros(len(x), bool)
        undefined[self._angle] = (x[self._sds_of_angle] == 0).any(axis=1)
        return undefined

    def canonicalize(self, x: Array) -> Array:
        """The same model, with no ``sd`` below 0 and no angle beyond a right one."""
        if (x[self._sd] >= 0).all() and (np.abs(x[self._angle]) <= RIGHT_ANGLE).all():
            return x
        signs = np.where(x[self._sds_of_angle] < 0, -1, 1).prod(axis=1)
        plain = x.copy()
        plain[self._sd] = np.abs(x[self._sd])
        plain[self._angle] = self._groups.angles_from_correlations(
            signs * self._groups.correlations_from_angles(x[self._angle])
        )
        return self._coordinates.with_fixed_values(plain)

    def snap_to_boundary(self, x: Array, information: Array, movable: Array) -> tuple[Array, Array]:
        """``plain``, with each coordinate that has converged to an edge put on it; and which those are."""
        x = self.canonicalize(x)
        edge = np.full(len(x), np.nan)
        edge[self._sd] = 0.0
        edge[self._angle] = np.copysign(RIGHT_ANGLE, x[self._angle])
        distance = np.abs(x - edge)
        in_errors = distance * np.sqrt(np.abs(np.diag(information)))
        on_edge = movable & ((in_errors < _CONVERGED) | (distance < _VANISHED))
        x = np.where(on_edge, edge, x)
        undefined = self.is_undefined_angle(x) & movable
        return np.where(undefined, 0.0, x), on_edge | undefined

    def move_off_boundary(self, x: Array, movable: Array) -> Array:
        """A start that is on no edge."""
        away = x.copy()
        away[self._sd] = np.where(x[self._sd] == 0, START_SD, x[self._sd])
        away[self._angle] = x[self._angle].clip(-_LEANING, _LEANING)
        return np.where(movable, away, x)

    def extreme_correlation_starts(self, x: Array, movable: Array) -> Iterator[Array]:
        """With the undefined correlations near each end of their range."""
        undefined = self.is_undefined_angle(x) & movable
        if undefined.any():
            for angle in (-_LEANING, _LEANING):
                yield np.where(undefined, angle, self.move_off_boundary(x, movable))

    def prepare_profile(self, best: Maximum, place: int) -> tuple[Array, Array]:
        """Where the profile of one coordinate starts, and what may move along it.

        What is on an edge stays there, but for the correlation of a pair of effects as their ``sd`` moves.
        """
        movable = best.is_free.copy()
        movable[self._coordinates.strength_indices] = True
        own = np.intersect1d(self._angle[(self._sds_of_angle == place).any(axis=1)], self._of_pairs)
        loosened = np.isin(np.arange(len(movable)), own) & ~best.is_free & ~self.is_undefined_angle(best.x)
        loosened &= ~self._coordinates.is_fixed
        return self.move_off_boundary(best.x, loosened), (movable & ~self._coordinates.is_fixed) | loosened
