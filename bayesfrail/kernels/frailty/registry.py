"""Each frailty distribution's Laplace transform and largest ``theta``, by name.

The registry is among the kernels because ``ops`` needs it, and may not import ``distributions``.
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

# The distributions that quadrature can integrate over. Each has the ``(exp_coef, neg_exp_coef, square_coef,
# linear_coef)`` of the density of ``log w``, which ``kernels.frailty.quadrature.integrand`` defines.
DENSITY_COEFFICIENTS = {
    "gamma": (1.0, 0.0, 0.0, 0.0),
    "invgauss": (0.5, 0.5, 0.0, -0.5),
    "lognormal": (0.0, 0.0, 1.0, 0.0),
}
