"""Which level of a model is integrated out, and which combinations of levels are refused."""

from collections.abc import Mapping

from bayesfrail.data.preparation import without_reference_effects
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.effects import Effects
from bayesfrail.errors import DataError, warn
from bayesfrail.limits import MAX_CORRELATED, MAX_GROUP_EFFECTS, check_size
from bayesfrail.model.group_effects import Groups
from bayesfrail.terms.group_specific import INTERCEPT, GroupTerm, is_same_division


def _check_beside(data: SurvivalData, term: GroupTerm) -> None:
    beside = f"cluster({data.cluster_name})" if data.clustered else f"the frailty of each {data.cluster_name}"
    if term.has_intercept and is_same_division(data.rows.in_groups.level_of(term), data.cluster):
        raise DataError(
            f"{term} and {beside} divide the rows alike, so their variances cannot be told apart. Keep one: "
            f"(1 | {term.grouping}) alone is a log-normal frailty."
        )
    if term.n_levels == len(data.rows):
        raise DataError(
            f"Column '{term.grouping}' has a level for every row, so {term} is no level above {beside}. "
            "Name the column of the larger groups, or drop the term."
        )


def check_beside_clusters(data: SurvivalData) -> None:
    """Refuse a group term that is no level above the clusters."""
    for term in data.design.group_terms:
        _check_beside(data, term)


def innermost(data: SurvivalData, has_frailty: bool, effects: Effects) -> GroupTerm | None:
    """The term to integrate out: the intercept with most levels, if it is a frailty and no other level is one.

    An intercept that moves the clock is no frailty, and nor is one that is correlated with slopes.
    """
    terms = data.design.group_terms
    if data.clustered or has_frailty:
        check_beside_clusters(data)
        return None
    intercepts = [term for term in terms if term.has_intercept]
    if effects.moves_clock or not intercepts:
        return None
    finest = max(intercepts, key=lambda term: term.n_levels)
    return finest if finest.effects == (INTERCEPT,) else None


def as_clusters(data: SurvivalData, term: GroupTerm) -> SurvivalData:
    """The data with the levels of the integrated term as their clusters."""
    clustered = data.clustered_by(term.grouping)
    if not data.weights.sampled:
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
        if isinstance(fixed, Mapping) and term.has_reference and len(term.slots) == 3:
            names = {f"{prefix}cor", f"{prefix}cor[{term.effects[1]},{term.labels[2]}]"}
            if not names.isdisjoint(fixed):
                warn(
                    f"With its correlation fixed, {term} has only its last two effects, so the reference level does "
                    f"not vary by '{term.grouping}'. For an effect at every level, write || or leave 'cor' free."
                )
                return without_reference_effects(data)
    return data


def check(groups: Groups, data: SurvivalData, fixed: Mapping[str, object]) -> None:
    """Refuse latent terms that are too large, or that do not go with the options."""
    check_size(groups.n_effects, MAX_GROUP_EFFECTS, "group effects", "Merge levels, or put the finest in cluster().")
    _, cor = groups.blocks()
    for term in groups.latent:
        n_effects = len(term.slots) - term.has_reference
        check_size(n_effects, MAX_CORRELATED, f"correlated effects for '{term.grouping}'", "Write || for |.")
        if len(term.slots) > 2 and not fixed.keys().isdisjoint(cor.labels[groups.pairs[term]]):
            raise ValueError(f"A correlation can be fixed only between two effects, unlike those of {term}. Use ||.")
    if groups.latent and data.weights.sampled:
        raise ValueError(
            f"sampling_weights need independent clusters, which {groups.latent[0]} ties together. "
            "Put the largest groups in cluster() instead."
        )
