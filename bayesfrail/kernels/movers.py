"""For a law's ``phi``, that of the law whose user's parameters are moved on their link scales, but for its level.

Each is ``Baseline.moved`` for one law, in a form that kernels can call. ``moves[k]`` is for the parameter that column
``k`` stands for. The numbers are complex, since that is how they are differentiated.
"""

import cmath
import math

from bayesfrail._types import Array
from bayesfrail.kernels.jit import Family

# ``(phi, moves, moved)``: fill the last.
mover = Family("c1 c1 C1")
call_mover = mover.call


@mover
def added(phi: Array, moves: Array, moved: Array) -> None:
    """For a law whose columns are the user's own parameters."""
    for column in range(phi.size):
        moved[column] = phi[column] + moves[column]


@mover
def gamma(phi: Array, moves: Array, moved: Array) -> None:
    """At the same rate, the mean is proportional to the shape, which is ``sigma**-2``."""
    mu, log_sigma = phi
    _, of_shape = moves
    moved[0], moved[1] = mu + of_shape, log_sigma - of_shape / 2


@mover
def stacy(phi: Array, moves: Array, moved: Array) -> None:
    """``shape`` is ``Q / sigma``, ``k`` is ``Q**-2``, and the log scale is ``mu - log(k) / shape``."""
    mu, log_sigma, log_Q = phi
    _, of_shape, of_k = moves
    log_scale = mu + 2 * log_Q * cmath.exp(log_sigma - log_Q)
    log_shape = log_Q - log_sigma + of_shape
    log_k = of_k - 2 * log_Q
    moved[0], moved[1], moved[2] = log_scale + log_k * cmath.exp(-log_shape), -log_shape - log_k / 2, -log_k / 2


@mover
def original_f(phi: Array, moves: Array, moved: Array) -> None:
    """With ``Q = sqrt(2 P) sinh(skew)``, ``s1`` and ``s2`` are ``exp(-skew), exp(skew)`` over ``P cosh(skew)``."""
    mu, log_sigma, Q, log_P = phi
    _, of_sigma, of_s1, of_s2 = moves
    skew = cmath.asinh(Q * cmath.exp(-log_P / 2) / math.sqrt(2))
    new_skew = skew + (of_s2 - of_s1) / 2
    rise = cmath.log(cmath.cosh(new_skew) / cmath.cosh(skew))
    new_log_P = log_P - rise - (of_s1 + of_s2) / 2
    new_Q = math.sqrt(2) * cmath.exp(new_log_P / 2) * cmath.sinh(new_skew)
    new_log_sigma = log_sigma + of_sigma + rise + (new_log_P - log_P) / 2
    moved[0], moved[1], moved[2], moved[3] = mu, new_log_sigma, new_Q, new_log_P
