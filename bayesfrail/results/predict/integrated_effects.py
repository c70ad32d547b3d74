"""Predictions for a known level of the group term that the likelihood integrates out, such as one centre.

That term is fitted as a log-normal frailty, so the fit has no parameter for a level's effect. But a level's curve
depends on its effect, and the interval must allow for how little is known of it. So the effect is taken from its
distribution given the level's data, and the prediction is then made as if the term were latent.

``hazards.base`` defines parameter sets and histories.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy import special

from bayesfrail._types import Array
from bayesfrail.distributions.frailties.history import History
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.build import average_over_groups
from bayesfrail.results.uncertainty import DeltaMethod
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.group_specific import UNKNOWN_LEVEL

# Returns the estimate, the lower bound, the upper bound and any further columns, along the first axis.
PredictFunction: TypeAlias = Callable[[Hazard, DesignRows, History], Array]


def _probabilities(hazard: Hazard, clusters: Array) -> Array:
    """Return the quantile of its distribution at which to take each effect, shape ``(n_sets, n_clusters)``.

    Posterior draws get evenly spread quantiles, shuffled with the cluster as the seed, so that a cluster's curve does
    not depend on which others are asked for. For the delta method each effect is at its median, and in the last
    parameter set, which otherwise equals the estimate, the effects are a small step above it.
    """
    n_sets = len(hazard.parameters)
    if hazard.interval_method.is_posterior:
        ranks = [np.random.default_rng(cluster).permutation(n_sets) for cluster in clusters]
        return (np.column_stack(ranks) + 0.5) / n_sets
    probabilities = np.full((n_sets, len(clusters)), 0.5)
    probabilities[-1] = special.ndtr(DeltaMethod.STEP)
    return probabilities


def _as_latent(hazard: Hazard, rows: DesignRows, effects: Array, column: Array) -> tuple[Hazard, DesignRows]:
    """Return the hazard and the rows of the same model with no frailty, and the integrated term as a latent one.

    ``effects`` has the shape ``(n_sets, n_effects)``, and ``column`` says which of them each row has.
    """
    model = hazard.model
    term = model.groups.integrated_term
    assert term is not None
    # The term comes last, so that only the effects of the levels asked for need be held.
    groups = replace(model.groups, terms=[*model.groups.latent_terms, term], integrated_term=None)
    parameters = hazard.parameters.with_group_effects(np.hstack([hazard.parameters.required_groups.effects, effects]))
    unaveraged, _ = hazard.primary_hazard_and_rows(rows)
    latent = copy.copy(unaveraged)
    latent.model = replace(model, events=(replace(model.event, groups=groups),), frailty=NO_FRAILTY)
    latent.parameters = replace(parameters, theta=np.zeros(len(parameters)))
    level = rows.required_groups.level.copy()
    level[term.effect_columns.start] = column
    return average_over_groups(latent), rows.with_group_levels(level)


def predict_in_clusters(
    predict: PredictFunction, hazard: Hazard, rows: DesignRows, clusters: Array, history: History
) -> Array:
    """Apply ``predict`` to rows whose clusters are all known or all unknown.

    ``clusters`` and ``history`` have one entry for each row, or one for them all.

    If the clusters are the levels of a group term, the interval includes the uncertainty of their effects. By maximum
    likelihood the estimate is still the average over an effect's distribution, which unlike the value at its median is
    unbiased for small clusters. Under ``cluster()`` the prediction is for a new member, so ``predict`` is called as is.
    """
    is_uncertain = len(hazard.parameters) > 1
    if hazard.model.groups.integrated_term is None or not is_uncertain or (clusters == UNKNOWN_LEVEL).all():
        return predict(hazard, rows, history)

    # Rows of one cluster have the same history, unless each has had its own follow-up taken out of it.
    (frailty_mean,) = hazard.frailty.integrate(
        history.take_parameter_sets(slice(1)), hazard.parameters.theta[:1]
    ).frailty_mean
    _, first, column = np.unique([clusters, frailty_mean], axis=1, return_index=True, return_inverse=True)
    probabilities = _probabilities(hazard, clusters[first])
    effects = np.log(
        hazard.frailty.conditional_quantile(history.take_clusters(first), hazard.parameters.theta, probabilities)
    )
    prediction = predict(*_as_latent(hazard, rows, effects, column.ravel()), History.empty(*history.shape))
    if not hazard.interval_method.is_posterior:
        prediction[0], *_ = predict(hazard, rows, history)
        prediction[1] = np.minimum(prediction[1], prediction[0])
        prediction[2] = np.maximum(prediction[2], prediction[0])
    return prediction
