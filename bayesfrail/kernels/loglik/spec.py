"""The kernels of one parametric likelihood, put together."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from types import ModuleType

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import Function, Kernel, either, kernel
from bayesfrail.kernels._numba.source_hash import source_hash
from bayesfrail.kernels.baselines import parametric
from bayesfrail.kernels.baselines.flexible import TABULATED
from bayesfrail.kernels.frailty import closed_form, interval_censoring
from bayesfrail.kernels.frailty.cure import integrals
from bayesfrail.kernels.frailty.cure import likelihood as cure_likelihood
from bayesfrail.kernels.frailty.laplace_transform import Transform
from bayesfrail.kernels.loglik.arrangement import Arranged, Data, arrange
from bayesfrail.kernels.loglik.row_hazards import ancillary, general, periods, weibull
from bayesfrail.kernels.loglik.row_hazards.ancillary_spec import Locator, SideForm
from bayesfrail.kernels.loglik.single_event import LawKernels, Point, Results, accumulate, call_accumulate

_POWER_LAWS = (parametric.exponential, parametric.weibull)
_IN_POINT = len(Point._fields)


def _nowhere() -> int:
    """In place of the address of a kernel that is not needed, and so is not compiled."""
    return 0


either(_nowhere, "")


def _in_python(member: Kernel | None) -> Callable[[], int]:
    return _nowhere if member is None else partial(getattr, member, "address")


def _in_cached_code(member: Kernel | None) -> Callable[[], int]:
    """Which may not hold an address itself."""
    return _nowhere if member is None else member.locate


def blank_results(point: Point, rows: Arranged, stripes: int, by_row: bool) -> Results:
    """Zeros for ``accumulate`` to add to. ``terms`` and ``by_offset`` are left out unless ``by_row`` is true."""
    return Results(
        terms=np.zeros(rows.events.size if by_row else 0),
        total=np.zeros(stripes),
        by_beta=np.zeros((stripes, point.beta.size)),
        by_offset=np.zeros(point.offset.size if by_row else 0),
        by_phi=np.zeros((stripes, *point.phi.shape)),
        by_theta=np.zeros((stripes, point.theta.size)),
    )


either(blank_results, source_hash(__name__))


@kernel("i", LawKernels, Point, Arranged)
def _evaluate(accumulator: int, laws: LawKernels, point: Point, rows: Arranged) -> tuple[Array, ...]:
    """The fields of ``Results`` without their stripes. The offset, and the gradient in it, are in the data's order."""
    offset = np.empty(rows.order.size)
    for j in range(offset.size):
        offset[j] = point.offset[rows.order[j]]
    found = blank_results(point, rows, 1, True)
    arranged = Point(point.beta, offset, point.phi, point.theta, point.weights)
    call_accumulate(accumulator, (laws, rows, arranged, found, 0, 1))
    by_offset = offset  # which is needed no longer
    for j in range(offset.size):
        by_offset[rows.order[j]] = found.by_offset[j]
    return found.terms, found.total, found.by_beta[0], by_offset, found.by_phi[0], found.by_theta[0]


@dataclass(frozen=True)
class Form:
    """What decides a likelihood, whatever its data. ``density`` is the frailty's, if quadrature needs it."""

    baseline: Kernel
    frailty: Transform
    density: tuple[float, ...] | None
    accelerated: bool
    delayed_entry: bool
    sides: SideForm = field(default=SideForm(), kw_only=True)

    @property
    def key(self) -> str:
        """Text that changes whenever the compiled code would."""
        options = (self.density, self.accelerated, self.delayed_entry, self.sides.key)
        return f"{self.baseline.key} {self.frailty.key} {options} {source_hash(__name__)}"

    @property
    def accumulator(self) -> Kernel:
        """The kernel that takes what ``laws`` and ``arrange`` give."""
        return accumulate

    def _baseline_kernels(self) -> tuple[Kernel | None, Kernel]:
        """The one that makes tables, if the times stay where they are; and the one that fills the jets."""
        if self.accelerated or self.baseline not in TABULATED:
            return None, self.baseline
        return TABULATED[self.baseline]

    def arrange(self, data: Data) -> Arranged:
        """From C-contiguous arrays whose lengths and indices have been checked."""
        accumulate.compile_ahead()
        return self.arranged(data)

    def arranged(self, data: Data) -> Arranged:
        """The same, for a caller that will not use this form's own ``accumulator``."""
        tabulate, _ = self._baseline_kernels()
        return Arranged(*arrange(tabulate.address if tabulate else 0, data))

    def laws(self) -> LawKernels:
        """For ``accumulate``, in this process."""
        return self._laws_by(_in_python)()

    def _readings(self) -> ModuleType:
        """The module of the baseline's own."""
        if self.sides.moves:
            return ancillary
        return weibull if self.baseline in _POWER_LAWS else general

    def _cure_kernels(self) -> tuple[Kernel | None, Kernel | None]:
        """The ``cure`` and the ``cure_integrals`` of the ``LawKernels``."""
        if not self.sides.cure:
            return None, None
        if self.frailty is closed_form.degenerate:
            return cure_likelihood.without_frailty, None
        return cure_likelihood.with_frailty, integrals.integrate

    def _laws_by(self, locator: Locator) -> Callable[[], LawKernels]:
        _, curves = self._baseline_kernels()
        own = self._readings()
        way = periods if self.sides.knots else own
        forward = locator(way.forward)
        backward = locator(way.backward)
        baseline = locator(None if own is weibull else curves)
        sides = self.sides.by(locator, own.forward, own.backward, self.baseline)
        if locator is _in_cached_code:
            either(sides, self.key)
        tabulate = locator(self.frailty.tabulate)
        integrate = locator(self.frailty.integrate)
        revise = locator(None if self.density is None or self.sides.cure else interval_censoring.revise)
        cure, of_cure = map(locator, self._cure_kernels())
        density = np.array(self.density or (), float)
        accelerated = int(self.accelerated)
        delayed_entry = int(self.delayed_entry)

        def laws() -> LawKernels:
            return LawKernels(
                forward=forward(),
                backward=backward(),
                baseline=baseline(),
                tabulate=tabulate(),
                integrate=integrate(),
                revise=revise(),
                cure=cure(),
                cure_integrals=of_cure(),
                density=density,
                accelerated=accelerated,
                delayed_entry=delayed_entry,
                sides=sides(),
            )

        return laws

    def on_arranged(self) -> Function:
        """From the fields of ``Point`` and ``Arranged`` to what ``_evaluate`` gives, for Python or compiled code."""
        laws = either(self._laws_by(_in_cached_code), self.key)
        accumulator = accumulate.locate
        evaluate = _evaluate.linked

        def likelihood(*arrays: Array) -> tuple[Array, ...]:
            return evaluate(accumulator(), laws(), Point(*arrays[:_IN_POINT]), Arranged(*arrays[_IN_POINT:]))

        return either(likelihood, self.key)

    def on_data(self) -> Function:
        """The same from the fields of ``Point`` and ``Data``, which it arranges at each call."""
        tabulator, _ = self._baseline_kernels()
        tabulate = _in_cached_code(tabulator)
        arranged = arrange.linked
        on_arranged = self.on_arranged()

        def likelihood(*arrays: Array) -> tuple[Array, ...]:
            return on_arranged(*arrays[:_IN_POINT], *arranged(tabulate(), Data(*arrays[_IN_POINT:])))

        return either(likelihood, self.key)
