"""What the data say of each cluster's frailty, and of each group's effects.

The hazard holds posterior draws; or else an estimate, and then steps along the uncertainty of any latent effects.
"""

from collections.abc import Callable
from contextlib import closing
from functools import partial

import numpy as np
import pandas as pd

from bayesfrail._runtime import progress_bar, thread_pool
from bayesfrail._types import Array
from bayesfrail.distributions.frailties.history import History
from bayesfrail.errors import check_fraction
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.predict.prediction_rows import ESTIMATE_COLUMNS


def _bounds_at_estimate(hazard: Hazard, history: History, mean: Array, level: float) -> Array:
    """Those of the frailties given the latent effects, widened on the log scale by how those move their ``mean``."""
    tail = (1 - check_fraction("level", level)) / 2
    first = slice(1)
    bounds = hazard.frailty.conditional_interval(
        history.take_parameter_sets(first), hazard.parameters.theta[first], tail
    )
    if len(mean) == 1:
        return bounds
    estimate, _, moved = hazard.interval_method.summarise(mean, level)
    lower, upper = np.log(bounds)
    reach = np.hypot((upper - lower) / 2, np.log(moved / estimate))
    return np.exp((lower + upper) / 2 + np.outer([-1, 1], reach))


def _frailty(hazard: Hazard, history: History, mean: Array, level: float, rng: np.random.Generator) -> Array:
    if not hazard.interval_method.is_posterior:
        return np.vstack([mean[0], _bounds_at_estimate(hazard, history, mean, level)])
    drawn = hazard.frailty.draw_conditional(history, hazard.parameters.theta, rng)
    _, *bounds = hazard.interval_method.summarise(drawn, level)
    return np.vstack([mean.mean(axis=0), *bounds])


def _log_frailty(hazard: Hazard, history: History, mean: Array, level: float, rng: np.random.Generator) -> Array:
    law = hazard.frailty
    theta = hazard.parameters.theta
    if hazard.interval_method.is_posterior:
        return np.array(hazard.interval_method.summarise(np.log(law.draw_conditional(history, theta, rng)), level))
    first = slice(1)
    median = law.conditional_quantile(history.take_parameter_sets(first), theta[first], np.full(mean[first].shape, 0.5))
    return np.log(np.vstack([median, _bounds_at_estimate(hazard, history, mean, level)]))


def _by_cluster(hazard: Hazard, summarise: Callable[[Hazard, History, Array], Array]) -> Array:
    """Clusters by columns, from a summary of their histories and their frailties' conditional means."""
    data = hazard.model.data

    def shown(part: tuple[Array, Hazard]) -> tuple[History, Array]:
        clusters, own = part
        history = hazard.history(clusters)
        return history, hazard.frailty.integrate(history, own.parameters.theta).frailty_mean

    found = np.empty((len(data.cluster_labels), len(ESTIMATE_COLUMNS)))
    parts = hazard.batches_by_theta(data.rows.cluster_strata(data.cluster), hazard.chunk_size())
    with closing(
        thread_pool.threaded_map(shown, parts)
    ) as each_shown:  # the draws stay here, so that they keep their order
        for (clusters, own), (history, mean) in zip(progress_bar.track(parts), each_shown, strict=True):
            found[clusters] = summarise(own, history, mean).T
    return found


@progress_bar.with_progress("Frailties")
def frailty_table(hazard: Hazard, level: float) -> pd.DataFrame:
    """Each cluster's frailty given its data."""
    data = hazard.model.data
    found = _by_cluster(hazard, partial(_frailty, level=level, rng=np.random.default_rng(0)))
    return pd.DataFrame(found, data.cluster_labels.rename(data.cluster_name), ESTIMATE_COLUMNS)


@progress_bar.with_progress("Group effects")
def group_effect_table(hazard: Hazard, level: float) -> pd.DataFrame:
    """The long table of every slot's effect at each of its levels."""
    groups = hazard.model.groups
    if not groups.terms:
        raise ValueError("This model has no group term such as (1 | centre). For cluster(), see frailties().")
    parts = []
    for term in groups.terms:
        for label, slot in zip(term.labels, term.effect_columns):
            if term is groups.integrated_term:
                found = _by_cluster(hazard, partial(_log_frailty, level=level, rng=np.random.default_rng(0))).T
            else:
                effects = hazard.parameters.required_groups.effects[:, groups.effect_slices[slot]]
                found = np.array(hazard.interval_method.summarise_signed(effects, level))
            parts.append(
                pd.DataFrame(
                    {
                        "term": term.event_prefix + label,
                        "level": term.grouping.labels,
                        **dict(zip(ESTIMATE_COLUMNS, found)),
                    }
                )
            )
    return pd.concat(parts, ignore_index=True)
