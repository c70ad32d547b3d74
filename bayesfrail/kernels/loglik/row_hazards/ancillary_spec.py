"""The kernels of a likelihood's side predictors, put together."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from bayesfrail.kernels._numba.jit import Kernel
from bayesfrail.kernels.loglik.row_hazards import ancillary, periods
from bayesfrail.kernels.loglik.row_hazards.ancillary_predictors import Sides

Locator: TypeAlias = Callable[[Kernel | None], Callable[[], int]]  # makes the function that gives a kernel's address


@dataclass(frozen=True)
class SideForm:
    """What decides them, whatever the rows. As it stands there are none.

    Attributes
    ----------
    routes
        As those of ``Sides``.
    columns
        Of ``phi``.
    cure
        Whether some rows may be cured.
    knots
        Where each period but the last ends.
    stretch, reshaper
        As ``kernels.loglik.row_hazards.ancillary`` describes them.
    """

    routes: tuple[tuple[int, int], ...] = ()
    columns: int = 0
    cure: bool = False
    knots: tuple[float, ...] = ()
    stretch: int = 0
    reshaper: Kernel | None = None

    @property
    def key(self) -> str:
        """Text that changes whenever the compiled code would."""
        return repr([value.key if isinstance(value, Kernel) else value for value in vars(self).values()])

    @property
    def moves(self) -> bool:
        """Whether each row has a law of its own."""
        return bool(self.stretch or self.reshaper)

    def _sizes(self) -> tuple[int, int]:
        """The ``size`` and the ``height`` of the ``Sides``."""
        if self.knots:
            count = self.columns + len(self.knots) + 1
            return count, 2 * count + periods.scratch_rows(self.columns, len(self.knots) + 1)
        return self.columns, 2 * self.columns + (ancillary.scratch_rows(self.columns) if self.moves else 0)

    def by(self, locator: Locator, forward: Kernel, backward: Kernel, curves: Kernel) -> Callable[[], Sides]:
        """The function that gives the ``Sides``, in Python or in compiled code. The kernels are the baseline's own."""
        count, height = self._sizes()
        routes = np.array(self.routes, np.int64).reshape(-1, 2)
        log_knots = np.log(np.array(self.knots, float))
        stretch = self.stretch
        own_forward, own_backward, own_curves = (
            locator(own if self.knots else None) for own in (forward, backward, curves)
        )
        reshape = locator(self.reshaper)

        def sides() -> Sides:
            return Sides(
                size=count,
                height=height,
                routes=routes,
                log_knots=log_knots,
                forward=own_forward(),
                backward=own_backward(),
                curves=own_curves(),
                stretch=stretch,
                reshape=reshape(),
            )

        return sides
