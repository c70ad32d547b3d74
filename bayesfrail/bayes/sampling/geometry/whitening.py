"""The change of variables under which a posterior is sampled.

A linear map takes the sampler's ``z``, which is near a standard normal, to a *point*. A nonlinear map takes the point
to the model's unconstrained values: it partially centres hierarchical variables and group effects, and puts ``theta``
and ``sd`` through a softplus. The *dense* coordinates are all but the group effects, which come last.
"""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.tape import WhiteningMap


class Whitening(NamedTuple):
    """The numbers that define both maps. Vectors are ``(n_coordinates,)`` unless stated.

    Attributes
    ----------
    mode, covariance_root
        The point at ``z = 0``, and a root of the dense coordinates' covariance, ``(n_dense, n_dense)``.
    softplus_scale, log_unit
        For a variable that goes through the softplus: where its scale turns from logarithmic to linear, and the log of
        the unit that it is measured in.
    information, precision_times_mean
        A normal approximation to the likelihood of each element of a hierarchical variable.
    group_approximation
        The normal approximation for the group effects: the values of ``PartialCentring.approximation_inputs``.
    stretch_axes, stretch
        With group effects, orthonormal axes ``(n_axes, n_coordinates)`` and ``(n_axes,)``: ``z`` is first multiplied by
        ``1 + stretch`` along each axis.
    start_scale
        How widely the chains' starts are spread in each coordinate of ``z``, where that is not near a standard normal.
    """

    mode: Array
    covariance_root: Array
    softplus_scale: Array
    log_unit: Array
    information: Array
    precision_times_mean: Array
    group_approximation: tuple[Array, ...] = ()
    stretch_axes: Array | None = None
    stretch: Array | None = None
    start_scale: Array | float = 1.0

    @classmethod
    def linear(cls, mode: Array, covariance_root: Array) -> "Whitening":
        """Return the whitening of a density whose point is already the model's unconstrained values."""
        return cls(mode, covariance_root, *np.zeros((4, 0)))

    def nonlinear_map_inputs(self) -> list[Array]:
        """Return the arrays that define the map from the point to the model's unconstrained values."""
        return [
            self.softplus_scale,
            self.log_unit,
            self.information,
            self.precision_times_mean,
            *self.group_approximation,
        ]

    def linear_map(self) -> WhiteningMap:
        """Return the map from ``z`` to the point."""
        if self.stretch_axes is None or self.stretch is None:
            return self._replace(stretch_axes=np.zeros((0, len(self.mode))), stretch=np.zeros(0)).linear_map()
        return WhiteningMap(
            *map(np.ascontiguousarray, (self.mode, self.covariance_root, self.stretch_axes, self.stretch))
        )

    def unwhiten(self, z: Array) -> Array:
        """Return the points for draws of ``z``. Both are ``(n_draws, n_coordinates)``."""
        mode, root, axes, stretch = self.linear_map()
        displacement = z + (z @ axes.T * stretch) @ axes
        displacement[:, : len(root)] = displacement[:, : len(root)] @ root.T
        return mode + displacement
