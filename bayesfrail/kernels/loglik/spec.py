"""Choosing the kernels of one parametric likelihood, and assembling them into a function.

Kernels call one another by address. Addresses differ between processes, so code that is cached on disk cannot hold one:
a *locator* instead turns a kernel into a function that looks its address up.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from types import ModuleType

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import AnyFunction, Kernel, kernel, make_jitable
from bayesfrail.kernels._numba.source_hash import source_hash
from bayesfrail.kernels.baselines import parametric
from bayesfrail.kernels.baselines.flexible import TABULATED_KERNELS
from bayesfrail.kernels.frailty.laplace_transform import LaplaceTransform
from bayesfrail.kernels.loglik.arrangement import ArrangedRows, arrange_rows
from bayesfrail.kernels.loglik.data import N_FIELDS_BEFORE_COLUMNS, LikelihoodData, RowColumns, flatten, unflatten_data
from bayesfrail.kernels.loglik.integrals.interface import LikelihoodKernels
from bayesfrail.kernels.loglik.row_hazards import ancillary, general, periods, weibull
from bayesfrail.kernels.loglik.row_hazards.ancillary_spec import AncillaryKernelSpec, KernelLocator
from bayesfrail.kernels.loglik.single_event import (
    KernelParameters,
    LoglikResults,
    accumulate,
    call_accumulate,
)

_WEIBULL_KERNELS = (parametric.exponential, parametric.weibull)  # which have a faster path, in row_hazards.weibull
N_PARAMETER_FIELDS = len(KernelParameters._fields)


def _null_address() -> int:
    """Return 0, in place of the address of a kernel that is not needed and so is not compiled."""
    return 0


make_jitable(_null_address, "")


def _locate_in_python(target: Kernel | None) -> Callable[[], int]:
    """Return a function that gives a kernel's address to Python code."""
    return _null_address if target is None else partial(getattr, target, "address")


def _locate_in_cached_code(target: Kernel | None) -> Callable[[], int]:
    """Return a function that gives a kernel's address to cached compiled code."""
    return _null_address if target is None else target.address_getter


def allocate_results(
    parameters: KernelParameters, rows: ArrangedRows, n_partitions: int, per_row: bool
) -> LoglikResults:
    """Return zeros for ``accumulate`` to add to. ``cluster_loglik`` and ``grad_offset`` need ``per_row``."""
    return LoglikResults(
        cluster_loglik=np.zeros(rows.events.size if per_row else 0),
        total=np.zeros(n_partitions),
        grad_beta=np.zeros((n_partitions, parameters.beta.size)),
        grad_offset=np.zeros(parameters.offset.size if per_row else 0),
        grad_phi=np.zeros((n_partitions, *parameters.phi.shape)),
        grad_theta=np.zeros((n_partitions, parameters.theta.size)),
    )


make_jitable(allocate_results, source_hash(__name__))


@kernel("i", LikelihoodKernels, KernelParameters, ArrangedRows)
def _evaluate(
    accumulator: int, kernels: LikelihoodKernels, parameters: KernelParameters, rows: ArrangedRows
) -> tuple[Array, ...]:
    """Return the fields of ``LoglikResults`` for one partition of all the rows. The gradients lose that axis.

    The offset, and the gradient in it, are in the data's order.
    """
    offset = np.empty(rows.order.size)
    for j in range(offset.size):
        offset[j] = parameters.offset[rows.order[j]]
    results = allocate_results(parameters, rows, 1, True)
    arranged_parameters = KernelParameters(
        parameters.beta, offset, parameters.phi, parameters.theta, parameters.weights
    )
    call_accumulate(accumulator, (kernels, rows, arranged_parameters, results, 0, 1))
    grad_offset = offset  # reusing an array that is no longer needed
    for j in range(offset.size):
        grad_offset[rows.order[j]] = results.grad_offset[j]
    return (
        results.cluster_loglik,
        results.total,
        results.grad_beta[0],
        grad_offset,
        results.grad_phi[0],
        results.grad_theta[0],
    )


@dataclass(frozen=True)
class IntegralKernelSpec:
    """The kernel of a cluster integral, and what it needs.

    Attributes
    ----------
    kernel
        It has the signature of ``integrals.interface`` or, for several events, that of ``multi_event``.
    density
        The coefficients of the frailty's density, for quadrature.
    subroutine
        A further kernel, which the first calls by address.
    """

    kernel: Kernel
    density: tuple[float, ...] | None = None
    subroutine: Kernel | None = None

    @property
    def key(self) -> str:
        """Text that changes whenever the compiled code would."""
        return f"{self.kernel.cache_key} {self.density} {self.subroutine and self.subroutine.cache_key}"


@dataclass(frozen=True)
class KernelSpec:
    """The choices that decide a likelihood's kernels, whatever its data."""

    baseline: Kernel
    frailty: LaplaceTransform
    integral: IntegralKernelSpec
    is_accelerated: bool
    delayed_entry: bool
    ancillary: AncillaryKernelSpec = field(default=AncillaryKernelSpec(), kw_only=True)

    @property
    def key(self) -> str:
        """Text that changes whenever the compiled code would."""
        options = (self.integral.key, self.is_accelerated, self.delayed_entry, self.ancillary.key)
        return f"{self.baseline.cache_key} {self.frailty.cache_key} {options} {source_hash(__name__)}"

    @property
    def accumulator(self) -> Kernel:
        """The kernel that sums the likelihood, from what ``resolve_kernels`` and ``arrange`` return."""
        return accumulate

    def _baseline_kernels(self) -> tuple[Kernel | None, Kernel]:
        """Return the kernel that tabulates a basis, if the times are fixed, and the one that evaluates the baseline."""
        if self.is_accelerated or self.baseline not in TABULATED_KERNELS:
            return None, self.baseline
        return TABULATED_KERNELS[self.baseline]

    def arrange(self, data: LikelihoodData) -> ArrangedRows:
        """Sort the rows into blocks. Their lengths and indices must have been checked."""
        return self.arrange_in_blocks(data, np.zeros(0, np.int64))

    def arrange_in_blocks(self, data: LikelihoodData, max_sizes: Array) -> ArrangedRows:
        """Sort one event's rows into the blocks that ``max_sizes`` sets, as ``arrange_rows`` describes."""
        tabulator, _ = self._baseline_kernels()
        contiguous = unflatten_data([np.ascontiguousarray(array) for array in flatten(data)])
        return ArrangedRows(*arrange_rows(tabulator.address if tabulator else 0, contiguous, max_sizes))

    def resolve_kernels(self) -> LikelihoodKernels:
        """Return the kernels' addresses in this process."""
        return self._make_kernel_resolver(_locate_in_python)()

    def _row_hazards_module(self) -> ModuleType:
        """Return the module whose ``forward`` and ``backward`` serve the baseline, before any time-varying effect."""
        if self.ancillary.has_offsets:
            return ancillary
        return weibull if self.baseline in _WEIBULL_KERNELS else general

    def _make_kernel_resolver(self, locator: KernelLocator) -> Callable[[], LikelihoodKernels]:
        """Return a function that looks up the ``LikelihoodKernels`` through ``locator``."""
        _, baseline_kernel = self._baseline_kernels()
        baseline_module = self._row_hazards_module()
        outer_module = periods if self.ancillary.knots else baseline_module
        forward = locator(outer_module.forward)
        backward = locator(outer_module.backward)
        baseline = locator(None if baseline_module is weibull else baseline_kernel)
        resolve_ancillary = self.ancillary.make_kernel_resolver(
            locator, baseline_module.forward, baseline_module.backward, self.baseline
        )
        if locator is _locate_in_cached_code:
            make_jitable(resolve_ancillary, self.key)
        frailty_tabulator = locator(self.frailty.tabulate)
        frailty_integrator = locator(self.frailty.integrate)
        integral = locator(self.integral.kernel)
        integral_subroutine = locator(self.integral.subroutine)
        density = np.array(self.integral.density or (), float)
        is_accelerated = int(self.is_accelerated)
        delayed_entry = int(self.delayed_entry)

        def resolve() -> LikelihoodKernels:
            return LikelihoodKernels(
                forward=forward(),
                backward=backward(),
                baseline=baseline(),
                frailty_tabulator=frailty_tabulator(),
                frailty_integrator=frailty_integrator(),
                integral=integral(),
                integral_subroutine=integral_subroutine(),
                density=density,
                is_accelerated=is_accelerated,
                delayed_entry=delayed_entry,
                ancillary=resolve_ancillary(),
            )

        return resolve

    def build_arranged_loglik(self) -> AnyFunction:
        """Return the likelihood as a function of the fields of ``KernelParameters`` and ``ArrangedRows``.

        Both Python and compiled code can call it, and it returns what ``_evaluate`` does.
        """
        resolve_kernels = make_jitable(self._make_kernel_resolver(_locate_in_cached_code), self.key)
        accumulator = accumulate.address_getter
        evaluate = _evaluate.jitable

        def likelihood(*arrays: Array) -> tuple[Array, ...]:
            return evaluate(
                accumulator(),
                resolve_kernels(),
                KernelParameters(*arrays[:N_PARAMETER_FIELDS]),
                ArrangedRows(*arrays[N_PARAMETER_FIELDS:]),
            )

        return make_jitable(likelihood, self.key)

    def build_arrange(self) -> AnyFunction:
        """Return ``arrange`` as a function of the arrays in ``LikelihoodData``, for Python or for compiled code."""
        tabulator, _ = self._baseline_kernels()
        tabulator_address = _locate_in_cached_code(tabulator)
        arrange = arrange_rows.jitable

        def arranged(*arrays: Array) -> tuple[Array, ...]:
            data = LikelihoodData(*arrays[:N_FIELDS_BEFORE_COLUMNS], RowColumns(*arrays[N_FIELDS_BEFORE_COLUMNS:]))  # type: ignore[call-arg, arg-type]
            return arrange(tabulator_address(), data, data.exact[:0])

        return make_jitable(arranged, self.key)

    def build_loglik(self) -> AnyFunction:
        """Return the likelihood as a function of the arrays in ``KernelParameters`` and ``LikelihoodData``.

        It arranges the rows at each call, and is otherwise that of ``build_arranged_loglik``.
        """
        arrange = self.build_arrange()
        arranged_loglik = self.build_arranged_loglik()

        def likelihood(*arrays: Array) -> tuple[Array, ...]:
            return arranged_loglik(*arrays[:N_PARAMETER_FIELDS], *arrange(*arrays[N_PARAMETER_FIELDS:]))

        return make_jitable(likelihood, self.key)
