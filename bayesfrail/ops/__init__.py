"""PyTensor ops for your own models.

Each runs a numba kernel, compiles into a numba graph without object mode, and has exact first derivatives. Second
derivatives are differences of those. Arguments broadcast; one out of range gives NaN.
"""

from bayesfrail._runtime import caches  # noqa: F401  (it must come before PyTensor)
from bayesfrail.ops.functions import gengamma_logsf, log_betainc, log_gammaincc, log_laplace, log_laplace_joint

__all__ = ["gengamma_logsf", "log_betainc", "log_gammaincc", "log_laplace", "log_laplace_joint"]
