"""Choosing the group term to integrate out, and refusing group terms that do not suit the model.

One random intercept may be *integrated* out, as a log-normal frailty. The other group terms are *latent*: their effects
are sampled, or found at their mode.
"""

from collections.abc import Mapping

from bayesfrail.data.preparation import without_reference_effects
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.effects import CovariateEffects
from bayesfrail.errors import DataError, warn
from bayesfrail.limits import MAX_CORRELATED_EFFECTS, MAX_GROUP_EFFECTS, check_size
from bayesfrail.model.group_effects import GroupStructure
from bayesfrail.terms.base import INTERCEPT, RandomTerm
from bayesfrail.terms.group_specific import is_same_grouping


def _check_term_against_clusters(data: SurvivalData, term: RandomTerm) -> None:
    cluster_text = f"cluster({data.cluster_name})" if data.is_clustered else f"the frailty of each {data.cluster_name}"
    if term.has_intercept and is_same_grouping(data.rows.required_groups.level_codes(term), data.cluster):
        raise DataError(
            f"{term} and {cluster_text} divide the rows alike, so their variances cannot be told apart. Keep one: "
            f"(1 | {term.grouping}) alone is a log-normal frailty."
        )
    if term.n_levels == len(data.rows):
        raise DataError(
            f"Column '{term.grouping}' has a level for every row, so {term} is no level above {cluster_text}. "
            "Name the column of the larger groups, or drop the term."
        )


def check_terms_against_clusters(data: SurvivalData) -> None:
    """Raise if a group term's intercept repeats the clusters, or if the term has a level for every row.

    Correlation among a term's levels tells it from the frailty, so such a term may do either.
    """
    for term in data.design.group_terms:
        if term.precision is None:
            _check_term_against_clusters(data, term)


def choose_integrated_term(data: SurvivalData, has_frailty: bool, effects: CovariateEffects) -> RandomTerm | None:
    """Return the term to integrate out, if any: the intercept with the most levels, unless there are clusters already.

    The intercept must act as a frailty, so none is chosen beside another frailty, under accelerated failure time, or if
    it is correlated with slopes or from level to level.
    """
    terms = data.design.group_terms
    if data.is_clustered or has_frailty:
        check_terms_against_clusters(data)
        return None
    intercepts = [term for term in terms if term.has_intercept and term.precision is None]
    if effects.is_aft or not intercepts:
        return None
    finest = max(intercepts, key=lambda term: term.n_levels)
    return finest if finest.effects == (INTERCEPT,) else None


def use_term_as_clusters(data: SurvivalData, term: RandomTerm) -> SurvivalData:
    """Return the data with the levels of the integrated term as their clusters."""
    clustered = data.with_clustering(term.grouping)
    if not data.weights.is_sampling:
        clustered.check_weights_by_cluster(
            f"A count is of copies of a whole level of '{term.grouping}'. To count rows within the levels, "
            "add cluster() of a column that names each row, and frailty='none'."
        )
    return clustered


def allow_fixed_correlation(data: SurvivalData, fixed: object, prefix: str = "") -> SurvivalData:
    """Return the data without a reference level's effect, if that is a third beside two whose correlation is fixed.

    A correlation can be fixed only between two effects.
    """
    for term in data.design.group_terms:
        if isinstance(fixed, Mapping) and term.has_reference and len(term.effect_columns) == 3:
            names = {f"{prefix}cor", f"{prefix}cor[{term.effects[1]},{term.labels[2]}]"}
            if not names.isdisjoint(fixed):
                warn(
                    f"With its correlation fixed, {term} has only its last two effects, so the reference level does "
                    f"not vary by '{term.grouping}'. For an effect at every level, write || or leave 'cor' free."
                )
                return without_reference_effects(data)
    return data


def check_latent_terms(groups: GroupStructure, data: SurvivalData, fixed: Mapping[str, object]) -> None:
    """Raise if the latent terms are too large, or do not go with the fixed values or the weights."""
    check_size(groups.n_effects, MAX_GROUP_EFFECTS, "group effects", "Merge levels, or put the finest in cluster().")
    _, cor = groups.parameter_blocks()
    for term in groups.latent_terms:
        n_effects = len(term.effect_columns) - term.has_reference
        check_size(n_effects, MAX_CORRELATED_EFFECTS, f"correlated effects for '{term.grouping}'", "Write || for |.")
        if len(term.effect_columns) > 2 and not fixed.keys().isdisjoint(cor.labels[groups.correlation_slices[term]]):
            raise ValueError(f"A correlation can be fixed only between two effects, unlike those of {term}. Use ||.")
    if groups.latent_terms and data.weights.is_sampling:
        raise ValueError(
            f"sampling_weights need independent clusters, which {groups.latent_terms[0]} ties together. "
            "Put the largest groups in cluster() instead."
        )
