"""The registry of frailty laws: each one's Laplace kernel and largest ``theta``, by name.

It is here because the ops need it as well as the laws above them.
"""

import math

from bayesfrail.kernels import laplace, lognormal, stable

TRANSFORMS = {
    "gamma": (laplace.gamma, math.inf),
    "invgauss": (laplace.invgauss, math.inf),
    "lognormal": (lognormal.lognormal, math.inf),
    "pvf": (stable.pvf, 1.0),
    "posstab": (stable.posstab, 1.0),
    "none": (laplace.degenerate, math.inf),
}

# The laws that quadrature can integrate over, as ``kernels.integrand`` describes them.
DENSITIES = {
    "gamma": (1.0, 0.0, 0.0, 0.0),
    "invgauss": (0.5, 0.5, 0.0, -0.5),
    "lognormal": (0.0, 0.0, 1.0, 0.0),
}
