"""Grambsch and Therneau's (1994) score test of proportional hazards."""

import numpy as np
import pandas as pd
from scipy import special

from bayesfrail._types import Array
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.errors import warn
from bayesfrail.likelihood import sandwich
from bayesfrail.results.diagnostics.schoenfeld import SINGULAR, CoxResiduals

_SMALL_CLUSTER = 10  # events, on average, below which an estimated frailty absorbs much of a trend
_SMALL_SPREAD = 0.05  # a standard deviation of the estimated log frailties that is too small to matter


class _MatchesAnyFrame(type):
    """Counts any DataFrame as an instance, as ``pandas.testing.assert_frame_equal`` needs of its second argument."""

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, pd.DataFrame)


class TableWithNotes(pd.DataFrame, metaclass=_MatchesAnyFrame):
    """A DataFrame that prints notes beneath it. They outlast rounding and selecting, but not joining or pickling."""

    _metadata = ["_notes"]  # noqa: RUF012
    _notes: tuple[str, ...] = ()

    @property
    def _constructor(self) -> type["TableWithNotes"]:
        return TableWithNotes

    def __reduce__(self) -> tuple[type[pd.DataFrame], tuple[pd.DataFrame]]:
        return pd.DataFrame, (pd.DataFrame(self),)

    def __repr__(self) -> str:
        return "\n\n".join([super().__repr__(), *self._notes])

    def _repr_html_(self) -> str | None:
        table = pd.DataFrame(self)._repr_html_()
        return table and table + "".join(f"<p>{note}</p>" for note in self._notes)


def _time_scores(cox: CoxResiduals, time_function: Array, robust: bool) -> tuple[Array, Array]:
    """Return the score of each standardised covariate times ``time_function``, and the scores' covariance.

    The covariance, ``(n_coefficients, n_coefficients)``, allows for the coefficients' having been estimated.
    """
    partial = cox.partial
    at_events = time_function[partial.time_index]
    sd, inverse_information = cox.standardised_inverse_information()
    scale = np.outer(sd, sd)
    cross = partial.summed_risk_set_covariance(at_events) / scale
    regression = cross @ inverse_information
    score = partial.schoenfeld_residuals() @ (partial.weights * time_function[partial.risk_sets.exit_index]) / sd
    if not robust:
        return score, partial.summed_risk_set_covariance(at_events**2) / scale - regression @ cross

    # With sampling weights, dependent events or estimated frailties, the information is not the score's variance.
    explained = regression @ (partial.score_residuals() / sd[:, None])
    influence = sandwich.sum_influence_by_cluster(
        cox.data, partial.score_residuals(time_function) / sd[:, None] - explained
    )
    return score, influence @ influence.T


def _score_statistic(score: Array, variance: Array) -> float:
    """Return ``score' inverse(variance) score``, or NaN if the ``(k, k)`` variance is singular."""
    if not (np.isfinite(variance).all() and np.linalg.eigvalsh(variance).min() > SINGULAR):
        return np.nan
    return float(score @ np.linalg.solve(variance, score))


def _warn_of_few_events(data: SurvivalData, table: pd.DataFrame) -> None:
    """Warn if a row of ``ph_test`` is NaN, or the events are no more than the coefficients and their slopes in time."""
    is_event = data.response.has_event
    events = data.weights.frequencies[is_event].sum()
    untested = table.index[table["statistic"].isna()]
    if len(untested) or events <= 2 * table["df"].iloc[-1]:
        verdict = f"{', '.join(untested)} cannot be tested" if len(untested) else "its p-values are unreliable"
        warn(
            f"ph_test has too few events to see an effect change with time ({events:,.10g} in all, and distinct event "
            f"times: {len(np.unique(data.response.time[is_event])):,}), so {verdict}. Each covariate must vary among "
            "those at risk at several event times: drop covariates, or merge levels or periods."
        )


def _indices_by_term(cox: CoxResiduals) -> dict[str, list[int]]:
    """Return the positions of each term's coefficients, by the term's name."""
    factors = cox.model.data.design.column_factors
    indices: dict[str, list[int]] = {}
    for position, (index, column) in enumerate(cox.columns.items()):
        name = ":".join(map(str, factors[index]))
        indices.setdefault(f"tve({name})" if column.target.is_period else name, []).append(position)
    return indices


def _is_conservative(cox: CoxResiduals) -> bool:
    """Return whether the information much overstates the score's variance, as it takes the frailties as known."""
    data = cox.model.data
    if cox.model.frailty is NO_FRAILTY and not cox.model.has_cure:
        return False
    events_per_cluster = data.weights.frequencies[data.response.has_event].sum() / data.cluster_frequencies.sum()
    return bool(events_per_cluster < _SMALL_CLUSTER and cox.random_offset.std() > _SMALL_SPREAD)


def proportional_hazards_test(cox: CoxResiduals, transform: str, by_term: bool, robust: bool) -> pd.DataFrame:
    """Return the score test that each coefficient's slope in a function of time is 0, or that all a term's are.

    If ``robust``, the score's variance is a sandwich over the clusters.
    """
    labels = cox.labels
    if not labels:
        raise ValueError("There are no coefficients to test.")
    if any(label in cox.model.fixed for label in labels):
        raise ValueError("ph_test needs every coefficient to be estimated. Put a fixed one in offset() instead.")
    if not cox.model.is_nonparametric:
        cox = cox.at_partial_maximum()

    time_function = cox.transformed_times(transform)
    at_events = time_function[cox.partial.time_index]
    standardised = (
        (time_function - at_events.mean()) / at_events.std() if np.ptp(at_events) else np.zeros(len(time_function))
    )
    score, variance = _time_scores(cox, standardised, robust)
    terms = _indices_by_term(cox)
    tested = terms if by_term else {label: [k] for k, label in enumerate(labels)}
    subsets = [*tested.values(), list(range(len(labels)))]
    statistic = np.array([_score_statistic(score[subset], variance[np.ix_(subset, subset)]) for subset in subsets])
    df = np.array(list(map(len, subsets)))
    table = pd.DataFrame(
        {"statistic": statistic, "df": df, "pvalue": special.chdtrc(df, statistic)}, [*tested, "global"]
    )
    _warn_of_few_events(cox.data, table)
    if robust:
        cox.warn_of_few_clusters("So ph_test is unreliable too.")
    notes = []
    if len(tested) > len(terms):
        notes.append("Some of these coefficients make up one term. ph_test(terms=True) tests each term as a whole.")
    if not robust and _is_conservative(cox):
        estimated = "probabilities of cure" if cox.model.frailty is NO_FRAILTY else "frailties"
        notes.append(
            f"These p-values tend to be too large, as they take the estimated {estimated} as known. "
            "ph_test(robust=True) does not."
        )
    if notes:
        table = TableWithNotes(table)
        table._notes = tuple(notes)
    return table
