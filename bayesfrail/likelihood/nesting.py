"""Whether one model lies within another. The laws say which of them nest; this adds the rest of a model."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.rank import UNEXPLAINED, within_strata
from bayesfrail.likelihood.event import Event
from bayesfrail.likelihood.model import Model


def _effects_nest(inner: Event, outer: Event) -> bool:
    if inner.effects is outer.effects or not inner.predictor.terms:
        return True
    any_phi = np.zeros(inner.baseline.shape)
    return inner.baseline.time_ratio_power(any_phi) is not None


def _lacking_term(inner: Event, outer: Event) -> str | None:
    """A covariate of the inner model that the outer one's do not span, if their rows can be lined up."""
    same_rows = inner.data.frame.index.equals(outer.data.frame.index)
    same_times = np.array_equal(inner.data.outcome.time, outer.data.outcome.time)
    if not (inner.predictor.terms and same_rows and same_times):
        return None

    def beyond_baselines(event: Event) -> Array:
        return within_strata(event.data.rows.X, outer.data.rows.stratum)

    wanted = beyond_baselines(inner)
    basis, _ = np.linalg.qr(beyond_baselines(outer).T)
    residuals = wanted - wanted @ basis @ basis.T
    unexplained = np.sqrt(np.mean(residuals**2, axis=1)) / inner.data.rows.X.std(axis=1)
    if unexplained.max() > UNEXPLAINED:
        return inner.predictor.terms[int(unexplained.argmax())]
    return None


def check_nested(inner: Model, outer: Model) -> None:
    """Refuse models of the same data unless the first is a special case of the second."""
    if outer.layout.size <= inner.layout.size:
        raise ValueError("lrtest(small, large) takes the model with fewer parameters first, nested within the other.")
    if not inner.sharing.nests_in(outer.sharing, inner.data, outer.data):
        raise ValueError("The models are not nested: their frailties differ. Use compare().")
    for small, large in zip(inner.events, outer.events):
        if not (small.baseline.nests_in(large.baseline) and _effects_nest(small, large)):
            raise ValueError(
                f"The {small.baseline.name} {small.effects.name} model is not nested in the interior of the "
                f"{large.baseline.name} {large.effects.name} one. Use compare()."
            )
        term = _lacking_term(small, large)
        if term is not None:
            raise ValueError(f"The models are not nested: the larger lacks '{term}'. Use compare().")
