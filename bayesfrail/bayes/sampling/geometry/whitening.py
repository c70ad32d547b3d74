"""The change of variables under which a posterior is sampled."""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.tape import WhiteningMap


class Whitening(NamedTuple):
    """The sampler's ``z`` stands for a *point*, by a linear map. The model's variables follow from that.

    Attributes
    ----------
    mode, root
        As in ``kernels.tape.Linear``. The root is of all the coordinates but the group effects, which come last.
    knee, log_unit
        By coordinate, for the variables that are bent.
    information, pull
        For each element of a pooled variable the likelihood is taken as normal: these are its precision, and that
        times its mean.
    evidence
        The same for the group effects, as ``bayes.sampling.geometry.partial_centring`` has it.
    axes, stretch
        As in ``kernels.tape.Linear``, if there are group effects.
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

    def nonlinear_map_inputs(self) -> list[Array]:
        """What leads from the point to the variables."""
        return [
            self.softplus_scale,
            self.log_unit,
            self.information,
            self.precision_times_mean,
            *self.group_approximation,
        ]

    def linear_map(self) -> WhiteningMap:
        """What leads from ``z`` to the point."""
        if self.stretch_axes is None or self.stretch is None:
            return self._replace(stretch_axes=np.zeros((0, len(self.mode))), stretch=np.zeros(0)).linear_map()
        return WhiteningMap(
            *map(np.ascontiguousarray, (self.mode, self.covariance_root, self.stretch_axes, self.stretch))
        )

    def unwhiten(self, z: Array) -> Array:
        """From draws of ``z``."""
        mode, root, axes, stretch = self.linear_map()
        lengthened = z + (z @ axes.T * stretch) @ axes
        lengthened[:, : len(root)] = lengthened[:, : len(root)] @ root.T
        return mode + lengthened
