"""Finding the highest maximum where there are free loadings.

At no frailty the likelihood is level in them, and a search that passes near there may come out with their signs turned
round. So unless it ends well clear of there, it is run again from other loadings.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayesfrail._types import Array
from bayesfrail.model.frailty_structure import START_STRENGTH
from bayesfrail.model.layout import Role
from bayesfrail.optimize.maximize import Maximum, invert_information

if TYPE_CHECKING:
    from bayesfrail.ml.estimators.base import Estimator

_WELL_CLEAR = 4  # standard errors of the strength
_LARGEST_START = 2.0  # of a loading
_TRIAL_LOADINGS = (1.0, 0.0, -1.0, 3.0, -3.0, 10.0, -10.0)
_TRIAL_STRENGTH = 0.05


def _is_well_clear(engine: "Estimator", best: Maximum) -> bool:
    (place,) = engine.coordinates.strength_indices
    if best.divergence_direction is not None or best.x[place] == 0:
        return False
    return bool(best.x[place] ** 2 > _WELL_CLEAR**2 * invert_information(best.information, best.is_free)[place, place])


def _other_starts(engine: "Estimator", start: Array, best: Maximum) -> Iterator[Array]:
    """With the loadings found turned round, and with every loading of each sign."""
    coordinates = engine.coordinates
    turned = -best.x[coordinates.loading_indices].clip(-_LARGEST_START, _LARGEST_START)
    for loadings in (turned, 1.0, -1.0):
        x = start.copy()
        x[coordinates.strength_indices] = START_STRENGTH
        x[coordinates.loading_indices] = loadings
        yield coordinates.with_fixed_values(x)


def _ways_up(engine: "Estimator", null: Maximum) -> Iterator[Array]:
    """From the maximum without a frailty, starts at the loadings under which a little frailty would help."""
    strength = engine.coordinates.strength_indices
    for place, loading in itertools.product(engine.model.free_indices(Role.LOADING), _TRIAL_LOADINGS):
        x = null.x.copy()
        x[place] = loading
        _, gradient = engine.objective(x)
        if gradient[strength].item() > 0:
            x[strength] = _TRIAL_STRENGTH / (1 + loading**2)
            yield x


def _within_bounds(engine: "Estimator", found: Maximum) -> Maximum:
    """A loading that rests on its bound has no finite maximum."""
    coordinates = engine.coordinates
    is_out = engine.model.layout.mask(Role.LOADING) & (np.abs(found.x) >= coordinates.upper)
    return replace(found, divergence_direction=is_out.astype(float)) if is_out.any() else found


def multistart_search(engine: "Estimator", start: Array, found: Maximum) -> Maximum:
    """Improve on what a search has ``found`` from a ``start``. Without a frailty, the loadings are left at rest."""
    best = _within_bounds(engine, found)
    if _is_well_clear(engine, best):
        return best

    def search(x: Array) -> Maximum:
        return _within_bounds(engine, engine.maximize_over(x, ~engine.coordinates.is_fixed))

    for x in _other_starts(engine, start, found):
        best = best.pick_better(search(x))
    if not engine.model.free_indices(Role.FRAILTY).size:
        return best
    null = engine.restricted_maximum(engine.coordinates.strength_indices, best)
    for x in _ways_up(engine, null):
        if best.pick_better(null) is not null:
            break
        best = best.pick_better(search(x))
    return best.pick_better(null)
