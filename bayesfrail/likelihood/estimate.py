"""The result of a maximum-likelihood estimator."""

from dataclasses import dataclass

from bayesfrail._types import Array
from bayesfrail.optimize.maximize import Maximum


@dataclass(frozen=True)
class Estimate:
    """A point in a model's ``OptimizerCoordinates``, with its uncertainty.

    Attributes
    ----------
    maximum : Maximum
    covariance : array, ``(n_coordinates, n_coordinates)``
        0 for a coordinate on its bound, and NaN where it is unknown.
    message : str
        Why the search did not converge, if it did not.
    jumps : array, optional
        A nonparametric baseline's jump at each time of its ``EventTimeGrid``.
    """

    maximum: Maximum
    covariance: Array
    message: str = ""
    jumps: Array | None = None
