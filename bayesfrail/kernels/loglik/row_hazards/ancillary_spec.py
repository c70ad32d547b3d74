"""Choosing the kernels for the ancillary predictors: those of cure, baseline parameters and time-varying effects."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from bayesfrail.kernels._numba.jit import Kernel
from bayesfrail.kernels.loglik.row_hazards import ancillary, periods
from bayesfrail.kernels.loglik.row_hazards.ancillary_predictors import AncillaryKernels

# Makes the function that gives a kernel's address, or 0 for None.
KernelLocator: TypeAlias = Callable[[Kernel | None], Callable[[], int]]


@dataclass(frozen=True)
class AncillaryKernelSpec:
    """The choices that decide the ``AncillaryKernels``, whatever the data. The default has no ancillary predictors.

    Attributes
    ----------
    predictor_ranges
        For each ancillary coefficient, the range of the predictors that it adds to.
    n_phi_columns
        The number of the baseline's parameters.
    knots
        The time at which each period but the last ends.
    log_sigma_sign, varying_shape_kernel
        As ``row_hazards.ancillary`` describes them.
    """

    predictor_ranges: tuple[tuple[int, int], ...] = ()
    n_phi_columns: int = 0
    knots: tuple[float, ...] = ()
    log_sigma_sign: int = 0
    varying_shape_kernel: Kernel | None = None

    @property
    def key(self) -> str:
        """Text that changes whenever the compiled code would."""
        return repr([value.cache_key if isinstance(value, Kernel) else value for value in vars(self).values()])

    @property
    def has_offsets(self) -> bool:
        """Whether covariates offset the baseline's parameters, so that they differ from row to row."""
        return bool(self.log_sigma_sign or self.varying_shape_kernel)

    def _workspace_sizes(self) -> tuple[int, int]:
        """Return the ``n_predictors`` and ``n_workspace_rows`` of the ``AncillaryKernels``."""
        if self.knots:
            n_predictors = self.n_phi_columns + len(self.knots) + 1
            return n_predictors, 2 * n_predictors + periods.count_scratch_rows(self.n_phi_columns, len(self.knots) + 1)
        return self.n_phi_columns, 2 * self.n_phi_columns + (
            ancillary.count_scratch_rows(self.n_phi_columns) if self.has_offsets else 0
        )

    def make_kernel_resolver(
        self, locator: KernelLocator, forward: Kernel, backward: Kernel, baseline: Kernel
    ) -> Callable[[], AncillaryKernels]:
        """Return a function that looks up the ``AncillaryKernels``, in Python or in compiled code.

        The three kernels are the baseline's, before any time-varying effect.
        """
        n_predictors, n_workspace_rows = self._workspace_sizes()
        predictor_ranges = np.array(self.predictor_ranges, np.int64).reshape(-1, 2)
        log_knots = np.log(np.array(self.knots, float))
        log_sigma_sign = self.log_sigma_sign
        baseline_forward, baseline_backward, baseline_kernel = (
            locator(kernel if self.knots else None) for kernel in (forward, backward, baseline)
        )
        varying_shape_kernel = locator(self.varying_shape_kernel)

        def resolve() -> AncillaryKernels:
            return AncillaryKernels(
                n_predictors=n_predictors,
                n_workspace_rows=n_workspace_rows,
                predictor_ranges=predictor_ranges,
                log_knots=log_knots,
                baseline_forward=baseline_forward(),
                baseline_backward=baseline_backward(),
                baseline_kernel=baseline_kernel(),
                log_sigma_sign=log_sigma_sign,
                varying_shape_kernel=varying_shape_kernel(),
            )

        return resolve
