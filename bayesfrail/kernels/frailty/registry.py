"""The registry of frailty laws: each one's Laplace kernel and largest ``theta``, by name.

It is here because the ops need it as well as the laws above them.
"""

import math

from bayesfrail.kernels.frailty import closed_form, lognormal, stable

LAPLACE_TRANSFORMS = {
    "gamma": (closed_form.gamma, math.inf),
    "invgauss": (closed_form.invgauss, math.inf),
    "lognormal": (lognormal.lognormal, math.inf),
    "pvf": (stable.pvf, 1.0),
    "posstab": (stable.posstab, 1.0),
    "none": (closed_form.degenerate, math.inf),
}

# The laws that quadrature can integrate over, as ``kernels.frailty.quadrature.integrand`` describes them.
DENSITY_COEFFICIENTS = {
    "gamma": (1.0, 0.0, 0.0, 0.0),
    "invgauss": (0.5, 0.5, 0.0, -0.5),
    "lognormal": (0.0, 0.0, 1.0, 0.0),
}
