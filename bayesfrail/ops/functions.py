"""The special functions, as tensors."""

import numpy as np
import pytensor.tensor as pt

from bayesfrail._types import Tensor
from bayesfrail.errors import choose
from bayesfrail.kernels import beta, gengamma
from bayesfrail.kernels.transforms import TRANSFORMS
from bayesfrail.ops.pointwise import POSITIVE, REAL, Pointwise


def log_laplace(frailty: str, events: Tensor, s: Tensor, theta: Tensor) -> Tensor:
    """``log((-1)**d L^(d)(s))``, where ``L`` is the Laplace transform of a frailty law.

    Parameters
    ----------
    frailty : {"gamma", "invgauss", "lognormal", "pvf", "posstab", "none"}
    events : integer tensor
        The order ``d``: the number of events in a cluster. At most 10,000 for ``pvf`` and ``posstab``.
    s : tensor
        The cluster's summed cumulative hazard, 0 or more.
    theta : tensor
        The law's parameter, up to and including its no-frailty limit.
    """
    kernel, most = TRANSFORMS[choose("frailty", frailty, TRANSFORMS)]
    if not isinstance(events, pt.TensorVariable) and np.any(np.asarray(events) % 1 != 0):
        raise ValueError("events must be whole numbers.")
    return Pointwise(kernel, (POSITIVE, (0.0, most, 0.01)), counted=True).outputs(events, s, theta)[0]


def gengamma_logsf(w: Tensor, Q: Tensor) -> Tensor:
    """The generalized gamma log survival at ``w = (log t - mu) / sigma``, for ``Q`` of any sign, 0 included.

    The log distribution function is ``gengamma_logsf(-w, -Q)``.
    """
    return Pointwise(gengamma.logsf, (REAL, REAL)).outputs(w, Q)[0]


def gengamma_logpdf(w: Tensor, Q: Tensor) -> Tensor:
    """The log density of ``w``."""
    return Pointwise(gengamma.logpdf, (REAL, REAL)).outputs(w, Q)[0]


def log_gammaincc(a: Tensor, x: Tensor) -> Tensor:
    """The log of the regularised upper incomplete gamma function, finite however far out ``x`` is."""
    return Pointwise(gengamma.log_gammaincc, (POSITIVE, POSITIVE)).outputs(x, a)[0]


def log_betainc(a: Tensor, b: Tensor, x: Tensor) -> Tensor:
    """The log of the regularised incomplete beta function, differentiable in both shapes."""
    return Pointwise(beta.log_betainc, ((0.0, 1.0, 0.0), POSITIVE, POSITIVE)).outputs(x, a, b)[0]
