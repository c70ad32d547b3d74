"""The change of variables under which a posterior is sampled."""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.tape import Linear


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
    root: Array
    knee: Array
    log_unit: Array
    information: Array
    pull: Array
    evidence: tuple[Array, ...] = ()
    axes: Array | None = None
    stretch: Array | None = None

    def after_point(self) -> list[Array]:
        """What leads from the point to the variables."""
        return [self.knee, self.log_unit, self.information, self.pull, *self.evidence]

    def linear(self) -> Linear:
        """What leads from ``z`` to the point."""
        if self.axes is None or self.stretch is None:
            return self._replace(axes=np.zeros((0, len(self.mode))), stretch=np.zeros(0)).linear()
        return Linear(*map(np.ascontiguousarray, (self.mode, self.root, self.axes, self.stretch)))

    def points(self, z: Array) -> Array:
        """From draws of ``z``."""
        mode, root, axes, stretch = self.linear()
        lengthened = z + (z @ axes.T * stretch) @ axes
        lengthened[:, : len(root)] = lengthened[:, : len(root)] @ root.T
        return mode + lengthened
