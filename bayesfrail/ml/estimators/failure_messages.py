"""Messages that say why a likelihood has no maximum, and what to try."""

import math

import numpy as np

from bayesfrail.formula.extensions import CURE
from bayesfrail.likelihood.coordinates import OptimizerCoordinates, WhitenedCovariates
from bayesfrail.model.model import Model
from bayesfrail.optimize.maximize import Maximum

_MAX_NAMED = 6  # parameters
_MIN_RELATIVE_SPEED = 0.15  # beside the fastest diverging parameter, for another to be named
_EXTREME_LOGIT = 9.0  # a probability within about 1e-4 of 0 or of 1
_OFF_CENTRE = 0.99  # the share of a covariate's root mean square that its mean makes up, when 7 sds from 0


def _diverging_coordinates(whitened: WhitenedCovariates, coordinates: OptimizerCoordinates, best: Maximum) -> list[int]:
    """Return the indices of the coordinates that diverge, fastest first.

    A coefficient's speed is measured for the user's covariate, standardised, rather than for a whitened one.
    """
    direction = np.array(best.divergence_direction, float)
    coefficients = coordinates.coefficient_indices
    direction[coefficients] = whitened.root_mean_square * (whitened.whitening @ direction[coefficients])
    speed = np.abs(direction)
    return [k for k in np.argsort(-speed)[:_MAX_NAMED] if speed[k] >= _MIN_RELATIVE_SPEED * speed.max()]


def _remedy(model: Model, whitened: WhitenedCovariates, coordinates: OptimizerCoordinates, diverging: list[int]) -> str:
    """Return advice that suits the kind of parameter that diverges."""
    if np.isin(diverging, coordinates.coefficient_indices).any():
        predictor = model.event.predictor
        means = predictor.centred_covariates(model.event.data.rows).mean(axis=1) * predictor.is_main
        if (np.abs(means) > _OFF_CENTRE * whitened.root_mean_square).any():
            return "This baseline under ph describes covariates 0, far from these data: center() them."
        return "A covariate may separate events from non-events: drop it, merge levels, or use fitbayes."
    if np.isin(diverging, coordinates.loading_indices).any():
        return (
            "The first event shows too little frailty, so a loading is not identified: fix it with loadings=, put the "
            "event that shows most first, or use fitbayes."
        )
    in_phi = np.flatnonzero(coordinates.phi_indices == diverging[0])
    hint = model.event.parametric_baseline.convergence_hint(in_phi.item()) if in_phi.size else ""
    return hint or "The data are too few for this model: simplify it, or use fitbayes."


def _remedy_for_cure(model: Model, coordinates: OptimizerCoordinates, best: Maximum, diverging: list[int]) -> str:
    """Return advice if a coefficient of the cure fraction diverges fastest, or else an empty string."""
    if (
        not model.has_cure
        or diverging[0] not in coordinates.coefficient_indices[model.event.predictor_map.coefficient_slice(CURE)]
    ):
        return ""
    logit = model.event.predictor.cure_logit(coordinates.to_beta(best.x[None]), model.data.rows)
    if logit.max() < -_EXTREME_LOGIT:
        return "The share that is cured runs to 0, so the data show no cure: leave out 'cure ~', or use fitbayes."
    if np.abs(logit).max() > _EXTREME_LOGIT:
        return (
            "The share that is cured runs to 0 or to 1 for some values of its covariates: drop one from 'cure ~', "
            "merge levels, or use fitbayes."
        )
    return "The data cannot tell cure from a long tail: try a baseline with fewer parameters, or leave out 'cure ~'."


def explain_nonconvergence(
    model: Model, whitened: WhitenedCovariates, coordinates: OptimizerCoordinates, best: Maximum
) -> str:
    """Return the message for a search that diverged."""
    if not math.isfinite(best.value):
        return "The likelihood overflows at the starting values. Look for extreme times, covariates or offsets."
    diverging = _diverging_coordinates(whitened, coordinates, best)
    labels = coordinates.labels()
    remedy = _remedy_for_cure(model, coordinates, best, diverging) or _remedy(model, whitened, coordinates, diverging)
    return (
        f"The likelihood has no finite maximum in {', '.join(labels[k] for k in diverging)}: it keeps rising, "
        f"or stays level, as the estimate moves on. {remedy}"
    )
