"""The kernels of a likelihood's side predictors, put together."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from bayesfrail.kernels._numba.jit import Kernel
from bayesfrail.kernels.loglik.row_hazards import ancillary, periods
from bayesfrail.kernels.loglik.row_hazards.ancillary_predictors import AncillaryKernels

KernelLocator: TypeAlias = Callable[
    [Kernel | None], Callable[[], int]
]  # makes the function that gives a kernel's address


@dataclass(frozen=True)
class AncillaryKernelSpec:
    """What decides them, whatever the rows. As it stands there are none.

    Attributes
    ----------
    routes
        As those of ``AncillaryKernels``.
    columns
        Of ``phi``.
    cure
        Whether some rows may be cured.
    knots
        Where each period but the last ends.
    stretch, reshaper
        As ``kernels.loglik.row_hazards.ancillary`` describes them.
    """

    predictor_ranges: tuple[tuple[int, int], ...] = ()
    n_phi_columns: int = 0
    has_cure: bool = False
    knots: tuple[float, ...] = ()
    log_sigma_sign: int = 0
    varying_shape_kernel: Kernel | None = None

    @property
    def key(self) -> str:
        """Text that changes whenever the compiled code would."""
        return repr([value.cache_key if isinstance(value, Kernel) else value for value in vars(self).values()])

    @property
    def has_offsets(self) -> bool:
        """Whether each row has a law of its own."""
        return bool(self.log_sigma_sign or self.varying_shape_kernel)

    def _sizes(self) -> tuple[int, int]:
        """The ``size`` and the ``height`` of the ``AncillaryKernels``."""
        if self.knots:
            count = self.n_phi_columns + len(self.knots) + 1
            return count, 2 * count + periods.count_scratch_rows(self.n_phi_columns, len(self.knots) + 1)
        return self.n_phi_columns, 2 * self.n_phi_columns + (
            ancillary.count_scratch_rows(self.n_phi_columns) if self.has_offsets else 0
        )

    def make_kernel_resolver(
        self, locator: KernelLocator, forward: Kernel, backward: Kernel, curves: Kernel
    ) -> Callable[[], AncillaryKernels]:
        """The function that gives the ``AncillaryKernels``, in Python or in compiled code. The kernels are the
        baseline's own.
        """
        count, height = self._sizes()
        routes = np.array(self.predictor_ranges, np.int64).reshape(-1, 2)
        log_knots = np.log(np.array(self.knots, float))
        stretch = self.log_sigma_sign
        own_forward, own_backward, own_curves = (
            locator(own if self.knots else None) for own in (forward, backward, curves)
        )
        reshape = locator(self.varying_shape_kernel)

        def sides() -> AncillaryKernels:
            return AncillaryKernels(
                n_predictors=count,
                n_workspace_rows=height,
                predictor_ranges=routes,
                log_knots=log_knots,
                baseline_forward=own_forward(),
                baseline_backward=own_backward(),
                baseline_kernel=own_curves(),
                log_sigma_sign=stretch,
                varying_shape_kernel=reshape(),
            )

        return sides
