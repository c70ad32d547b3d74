"""The kernels of one parametric likelihood, put together."""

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
from bayesfrail.kernels.frailty import closed_form, interval_censoring
from bayesfrail.kernels.frailty.cure import integrals
from bayesfrail.kernels.frailty.cure import likelihood as cure_likelihood
from bayesfrail.kernels.frailty.laplace_transform import LaplaceTransform
from bayesfrail.kernels.loglik.arrangement import ArrangedRows, LikelihoodData, arrange_rows
from bayesfrail.kernels.loglik.row_hazards import ancillary, general, periods, weibull
from bayesfrail.kernels.loglik.row_hazards.ancillary_spec import AncillaryKernelSpec, KernelLocator
from bayesfrail.kernels.loglik.single_event import (
    KernelParameters,
    LikelihoodKernels,
    LoglikResults,
    accumulate,
    call_accumulate,
)

_POWER_LAWS = (parametric.exponential, parametric.weibull)
_IN_POINT = len(KernelParameters._fields)


def _nowhere() -> int:
    """In place of the address of a kernel that is not needed, and so is not compiled."""
    return 0


make_jitable(_nowhere, "")


def _in_python(member: Kernel | None) -> Callable[[], int]:
    return _nowhere if member is None else partial(getattr, member, "address")


def _in_cached_code(member: Kernel | None) -> Callable[[], int]:
    """Which may not hold an address itself."""
    return _nowhere if member is None else member.address_getter


def allocate_results(point: KernelParameters, rows: ArrangedRows, stripes: int, by_row: bool) -> LoglikResults:
    """Zeros for ``accumulate`` to add to. ``terms`` and ``by_offset`` are left out unless ``by_row`` is true."""
    return LoglikResults(
        cluster_loglik=np.zeros(rows.events.size if by_row else 0),
        total=np.zeros(stripes),
        grad_beta=np.zeros((stripes, point.beta.size)),
        grad_offset=np.zeros(point.offset.size if by_row else 0),
        grad_phi=np.zeros((stripes, *point.phi.shape)),
        grad_theta=np.zeros((stripes, point.theta.size)),
    )


make_jitable(allocate_results, source_hash(__name__))


@kernel("i", LikelihoodKernels, KernelParameters, ArrangedRows)
def _evaluate(
    accumulator: int, laws: LikelihoodKernels, point: KernelParameters, rows: ArrangedRows
) -> tuple[Array, ...]:
    """The fields of ``LoglikResults`` without their stripes. The offset, and the gradient in it, are in the data's
    order.
    """
    offset = np.empty(rows.order.size)
    for j in range(offset.size):
        offset[j] = point.offset[rows.order[j]]
    found = allocate_results(point, rows, 1, True)
    arranged = KernelParameters(point.beta, offset, point.phi, point.theta, point.weights)
    call_accumulate(accumulator, (laws, rows, arranged, found, 0, 1))
    by_offset = offset  # which is needed no longer
    for j in range(offset.size):
        by_offset[rows.order[j]] = found.grad_offset[j]
    return found.cluster_loglik, found.total, found.grad_beta[0], by_offset, found.grad_phi[0], found.grad_theta[0]


@dataclass(frozen=True)
class KernelSpec:
    """What decides a likelihood, whatever its data. ``density`` is the frailty's, if quadrature needs it."""

    baseline: Kernel
    frailty: LaplaceTransform
    density: tuple[float, ...] | None
    is_accelerated: bool
    delayed_entry: bool
    ancillary: AncillaryKernelSpec = field(default=AncillaryKernelSpec(), kw_only=True)

    @property
    def key(self) -> str:
        """Text that changes whenever the compiled code would."""
        options = (self.density, self.is_accelerated, self.delayed_entry, self.ancillary.key)
        return f"{self.baseline.cache_key} {self.frailty.cache_key} {options} {source_hash(__name__)}"

    @property
    def accumulator(self) -> Kernel:
        """The kernel that takes what ``laws`` and ``arrange`` give."""
        return accumulate

    def _baseline_kernels(self) -> tuple[Kernel | None, Kernel]:
        """The one that makes tables, if the times stay where they are; and the one that fills the jets."""
        if self.is_accelerated or self.baseline not in TABULATED_KERNELS:
            return None, self.baseline
        return TABULATED_KERNELS[self.baseline]

    def arrange(self, data: LikelihoodData) -> ArrangedRows:
        """From C-contiguous arrays whose lengths and indices have been checked."""
        accumulate.compile_in_background()
        return self.arrange_without_compiling(data)

    def arrange_without_compiling(self, data: LikelihoodData) -> ArrangedRows:
        """The same, for a caller that will not use this form's own ``accumulator``."""
        tabulate, _ = self._baseline_kernels()
        return ArrangedRows(*arrange_rows(tabulate.address if tabulate else 0, data))

    def resolve_kernels(self) -> LikelihoodKernels:
        """For ``accumulate``, in this process."""
        return self._laws_by(_in_python)()

    def _readings(self) -> ModuleType:
        """The module of the baseline's own."""
        if self.ancillary.has_offsets:
            return ancillary
        return weibull if self.baseline in _POWER_LAWS else general

    def _cure_kernels(self) -> tuple[Kernel | None, Kernel | None]:
        """The ``cure`` and the ``cure_integrals`` of the ``LikelihoodKernels``."""
        if not self.ancillary.has_cure:
            return None, None
        if self.frailty is closed_form.degenerate:
            return cure_likelihood.loglik_without_frailty, None
        return cure_likelihood.loglik_with_frailty, integrals.integrate_cure_clusters

    def _laws_by(self, locator: KernelLocator) -> Callable[[], LikelihoodKernels]:
        _, curves = self._baseline_kernels()
        own = self._readings()
        way = periods if self.ancillary.knots else own
        forward = locator(way.forward)
        backward = locator(way.backward)
        baseline = locator(None if own is weibull else curves)
        sides = self.ancillary.make_kernel_resolver(locator, own.forward, own.backward, self.baseline)
        if locator is _in_cached_code:
            make_jitable(sides, self.key)
        tabulate = locator(self.frailty.tabulate)
        integrate = locator(self.frailty.integrate)
        revise = locator(
            None if self.density is None or self.ancillary.has_cure else interval_censoring.integrate_interval_censored
        )
        cure, of_cure = map(locator, self._cure_kernels())
        density = np.array(self.density or (), float)
        accelerated = int(self.is_accelerated)
        delayed_entry = int(self.delayed_entry)

        def laws() -> LikelihoodKernels:
            return LikelihoodKernels(
                forward=forward(),
                backward=backward(),
                baseline=baseline(),
                frailty_tabulator=tabulate(),
                frailty_integrator=integrate(),
                interval_integrator=revise(),
                cure_likelihood=cure(),
                cure_integrator=of_cure(),
                density=density,
                is_accelerated=accelerated,
                delayed_entry=delayed_entry,
                ancillary=sides(),
            )

        return laws

    def build_arranged_loglik(self) -> AnyFunction:
        """From the fields of ``KernelParameters`` and ``ArrangedRows`` to what ``_evaluate`` gives, for Python or
        compiled code.
        """
        laws = make_jitable(self._laws_by(_in_cached_code), self.key)
        accumulator = accumulate.address_getter
        evaluate = _evaluate.jitable

        def likelihood(*arrays: Array) -> tuple[Array, ...]:
            return evaluate(
                accumulator(), laws(), KernelParameters(*arrays[:_IN_POINT]), ArrangedRows(*arrays[_IN_POINT:])
            )

        return make_jitable(likelihood, self.key)

    def build_loglik(self) -> AnyFunction:
        """The same from the fields of ``KernelParameters`` and ``LikelihoodData``, which it arranges at each call."""
        tabulator, _ = self._baseline_kernels()
        tabulate = _in_cached_code(tabulator)
        arranged = arrange_rows.jitable
        on_arranged = self.build_arranged_loglik()

        def likelihood(*arrays: Array) -> tuple[Array, ...]:
            return on_arranged(*arrays[:_IN_POINT], *arranged(tabulate(), LikelihoodData(*arrays[_IN_POINT:])))

        return make_jitable(likelihood, self.key)
