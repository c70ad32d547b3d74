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

_CLEAR_FRAILTY_Z = 4  # standard errors between the strength and 0, beyond which one search is enough
_MAX_START_LOADING = 2.0
_TRIAL_LOADINGS = (1.0, 0.0, -1.0, 3.0, -3.0, 10.0, -10.0)
_TRIAL_STRENGTH = 0.05


def _has_clear_frailty(estimator: "Estimator", best: Maximum) -> bool:
    (index,) = estimator.coordinates.strength_indices
    if best.divergence_direction is not None or best.x[index] == 0:
        return False
    variance = invert_information(best.information, best.is_free)[index, index]
    return bool(best.x[index] ** 2 > _CLEAR_FRAILTY_Z**2 * variance)


def _sign_change_starts(estimator: "Estimator", start: Array, best: Maximum) -> Iterator[Array]:
    """Yield starts with the loadings of ``best`` negated, with every loading 1, and with every loading -1."""
    coordinates = estimator.coordinates
    flipped = -best.x[coordinates.loading_indices].clip(-_MAX_START_LOADING, _MAX_START_LOADING)
    for loadings in (flipped, 1.0, -1.0):
        x = start.copy()
        x[coordinates.strength_indices] = START_STRENGTH
        x[coordinates.loading_indices] = loadings
        yield coordinates.with_fixed_values(x)


def _uphill_starts(estimator: "Estimator", null: Maximum) -> Iterator[Array]:
    """Yield starts near ``null``, the maximum without a frailty, at loadings where a little frailty would help."""
    strength = estimator.coordinates.strength_indices
    for index, loading in itertools.product(estimator.model.free_indices(Role.LOADING), _TRIAL_LOADINGS):
        x = null.x.copy()
        x[index] = loading
        _, gradient = estimator.objective(x)
        if gradient[strength].item() > 0:
            x[strength] = _TRIAL_STRENGTH / (1 + loading**2)
            yield x


def _flag_loadings_on_bounds(estimator: "Estimator", maximum: Maximum) -> Maximum:
    """Return ``maximum``, marked as divergent if a loading rests on its bound, which stands for infinity."""
    coordinates = estimator.coordinates
    on_bound = estimator.model.layout.mask(Role.LOADING) & (np.abs(maximum.x) >= coordinates.upper)
    return replace(maximum, divergence_direction=on_bound.astype(float)) if on_bound.any() else maximum


def multistart_search(estimator: "Estimator", start: Array, first_maximum: Maximum) -> Maximum:
    """Return the highest maximum of a model with free loadings, given the ``first_maximum`` found from ``start``.

    At no frailty the likelihood is flat in the loadings, and a search that passes near there may come out with their
    signs flipped. So unless it ends well clear of no frailty, it is run again from other loadings. If no frailty is
    best, the loadings are not estimated.
    """
    best = _flag_loadings_on_bounds(estimator, first_maximum)
    if _has_clear_frailty(estimator, best):
        return best

    def search(x: Array) -> Maximum:
        return _flag_loadings_on_bounds(estimator, estimator.maximize_over(x, ~estimator.coordinates.is_fixed))

    for x in _sign_change_starts(estimator, start, first_maximum):
        best = best.pick_better(search(x))
    if not estimator.model.free_indices(Role.FRAILTY).size:
        return best
    null = estimator.restricted_maximum(estimator.coordinates.strength_indices, best)
    for x in _uphill_starts(estimator, null):
        if best.pick_better(null) is not null:
            break
        best = best.pick_better(search(x))
    return best.pick_better(null)
