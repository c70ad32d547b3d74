"""Each frailty law's Laplace kernel and largest ``theta``, by name: what both the ops and the laws above them need."""

import math

from bayesfrail.kernels import laplace, stable

TRANSFORMS = {
    "gamma": (laplace.gamma, math.inf),
    "invgauss": (laplace.invgauss, math.inf),
    "lognormal": (laplace.lognormal, math.inf),
    "pvf": (stable.pvf, 1.0),
    "posstab": (stable.posstab, 1.0),
    "none": (laplace.degenerate, math.inf),
}
