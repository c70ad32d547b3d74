"""What an estimator finds."""

from dataclasses import dataclass

from bayesfrail._types import Array
from bayesfrail.optimize.maximize import Maximum


@dataclass(frozen=True)
class Estimate:
    """A point in a model's ``Coordinates``, with its uncertainty.

    Attributes
    ----------
    maximum : Maximum
    covariance : array
        Of the coordinates: 0 for one on its bound, and NaN if it is unknown.
    message : str
        Why it did not converge, if it did not.
    jumps : array, optional
        Of a nonparametric baseline, by slot.
    """

    maximum: Maximum
    covariance: Array
    message: str = ""
    jumps: Array | None = None
