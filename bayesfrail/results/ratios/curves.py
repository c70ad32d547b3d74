"""Hazard ratios as curves against time, and which curves a ``term`` of ``hazard_ratio_curves`` asks for."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.effects import PH
from bayesfrail.errors import check_choice, warn
from bayesfrail.formula.expressions import Expression
from bayesfrail.formula.extensions import CURE
from bayesfrail.io import columns
from bayesfrail.model.event import EventModel
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.output import TableOrDraws, concat_labelled, label_summary
from bayesfrail.results.ratios.pairs import PairEncoder, RowPairs
from bayesfrail.results.ratios.subjects import SubjectPair, covariate_name
from bayesfrail.terms.predictor_targets import MAIN_TARGET

_N_POINTS = 200
_START_QUANTILE = 0.02  # of the event times, at which a smooth ratio's curve starts
_JUST_AFTER = 1 + 1e-9  # times a knot, for a time in the next period


class HazardRatioPairs:
    """The pairs of rows that ``hazard_ratio_curves`` compares for one event, each under the label of its curve."""

    def __init__(self, hazard: Hazard) -> None:
        self._encoder = PairEncoder(hazard)
        self._event = self._encoder.event
        self._pair_builder = self._encoder.subjects
        self._inputs = self._encoder.inputs

        # The coefficients that act on the hazard, each with the factors of its term. The cure's do not.
        design = self._event.data.design
        self._factors = {
            covariate_name(column): factors
            for column, factors in zip(design.columns, design.column_factors)
            if column.target.parameter != CURE
        }

    @cached_property
    def _has_reference(self) -> bool:
        """Whether a reference subject can be encoded. If not, each coefficient has a curve of its own."""
        return self._encoder.is_custom_model or self._pair_builder.can_encode(self._pair_builder.build_subjects({}))

    def _encode(self, comparisons: Iterable[SubjectPair]) -> dict[str, RowPairs]:
        """Encode the subjects of some comparisons, all at once."""
        distinct = {comparison.label: comparison for comparison in comparisons}
        if not distinct:
            return {}
        pairs = self._encoder.encode(list(distinct.values()))
        for label, comparison in distinct.items():
            self._encoder.warn_if_in_cure(label, comparison.compared, PH)
        return {label: pairs.take(slice(k, k + 1)) for k, label in enumerate(distinct)}

    def _pairs_for_factor(self, factor: Expression) -> list[SubjectPair]:
        """Return the subjects to compare for one component of a term.

        A custom model's ratio for a unit of an expression is scaled from that of several units. Under ``aft`` the log
        hazard ratio is not linear, so the expression's columns are compared instead.
        """
        builder = self._pair_builder
        if self._encoder.is_custom_model and self._event.effects.is_aft and not builder.is_discrete(factor):
            return [pair for name in self._inputs([factor]) for pair in builder.pairs_for_column(name)]
        return builder.pairs_for_factor(factor)

    def _warn_of_other_terms(self, coefficient: str) -> None:
        """Warn if a covariate of ``coefficient`` also enters other terms, which its curve leaves out."""
        factors = self._factors[coefficient]
        inputs = self._inputs(factors)
        is_categorical = all(str(factor) in self._event.data.design.levels for factor in factors)
        others = [
            name
            for name, other_factors in self._factors.items()
            if name != coefficient
            and not (is_categorical and other_factors == factors)
            and set(inputs) & set(self._inputs(other_factors))
        ]
        if others:
            remedy = f"Pass term={inputs[0]!r} to include every term that holds it."
            if not self._has_reference:
                remedy = "To include them all, compute the formula's expressions as columns, and fit again."
            warn(
                f"The curve of {coefficient!r} is of that coefficient alone, but {' or '.join(inputs)} is also in "
                f"{columns.format_values(others)}. {remedy}"
            )

    def _pair_for_coefficient(self, name: str) -> dict[str, RowPairs]:
        """Return the pair that raises one design column by 1, with the others at their means, or at 0 if binary."""
        if self._encoder.is_custom_model:
            raise ValueError(f"In a hand-written model, term must be a covariate, and not the coefficient {name!r}.")
        if len(self._inputs(self._factors[name])) == 1 or not self._has_reference:
            self._warn_of_other_terms(name)
        predictor = self._event.predictor
        fitted = self._event.data.rows
        is_raised = np.array([covariate_name(column) == name for column in predictor.columns])
        events = [one.model.event for one in self._encoder.hazard.imputations] or [self._event]
        is_binary = np.all([np.isin(event.data.rows.X, (0, 1)).all(axis=1) for event in events], axis=0)
        lower = np.where(is_binary, 0.0, np.mean([event.predictor.mean for event in events], axis=0))
        offset = np.mean([event.predictor.offset_centre for event in events])
        X = np.column_stack([lower, lower + is_raised])
        first = fitted.take(np.zeros(2, np.int64)).with_unknown_groups()
        rows = replace(first, X=X, offset=np.full(2, offset), stratum=np.zeros(2, np.int64))
        return {name: RowPairs(self._encoder.hazard, rows, np.ones(1))}

    def _pairs_for_coefficients(self, names: Collection[str]) -> dict[str, RowPairs]:
        """Return the pairs for some coefficients, by varying the data's column if they are all those of its term.

        The coefficient of an interaction, or of one basis function of a spline, varies only its own design column.
        """
        pairs: dict[str, RowPairs] = {}
        for factors in dict.fromkeys(self._factors[name] for name in names):
            term_names = [name for name, other in self._factors.items() if other == factors]
            asked = [name for name in term_names if name in names]
            factor, *others = factors
            is_covariate = self._has_reference and not others
            by_label = {pair.label: pair for pair in self._pairs_for_factor(factor)} if is_covariate else {}
            if by_label and asked == term_names != [str(factor)]:  # a whole spline or factor
                pairs |= self._encode(by_label.values())
                continue
            for name in asked:
                pairs |= self._encode([by_label[name]]) if name in by_label else self._pair_for_coefficient(name)
        return pairs

    def default_pairs(self) -> dict[str, RowPairs]:
        """Return the pairs of the covariates whose ratios are modelled as changing with time or, if none is, of all."""
        design = self._event.data.design
        time_varying = [
            covariate_name(column)
            for column in design.columns
            if column.target != MAIN_TARGET and column.target.parameter != CURE
        ]
        names = list(dict.fromkeys(time_varying)) or list(self._factors)
        if not self._has_reference:
            return self._pairs_for_coefficients(names)
        factors = dict.fromkeys(
            factor for name in names for factor in self._factors[name] if factor.function_name != "strata"
        )
        comparisons = [comparison for factor in factors for comparison in self._pairs_for_factor(factor)]
        if not comparisons:
            plain = self._encoder.custom_covariates
            comparisons = [comparison for name in plain for comparison in self._pair_builder.pairs_for_column(name)]
        return self._encode(comparisons)

    def pairs_for_term(self, term: str) -> dict[str, RowPairs]:
        """Return the pairs of a column of the data, of a term of the formula or of a coefficient."""
        formula = self._event.data.formula
        expressions = [
            *formula.strata,
            *formula.offset,
            *(factor for factors in self._factors.values() for factor in factors),
        ]
        inputs = [*self._inputs(expressions), *self._encoder.custom_inputs]
        if term in inputs and self._has_reference:
            return self._encode(self._pair_builder.pairs_for_column(term))
        if term in self._factors:
            return self._pairs_for_coefficients([term])
        if not self._factors:
            return self.pairs_for_term(check_choice("term", term, inputs)) if inputs else {}
        design = self._event.data.design
        named = {covariate_name(design.columns[position]) for position in design.find_term_columns(term)}
        names = [name for name in self._factors if name in named]
        return self._pairs_for_coefficients(names or [check_choice("term", term, self._factors)])


def default_times(event: EventModel) -> Array:
    """Return times across the follow-up, and on each side of every knot.

    A ratio that is not piecewise constant starts after the first few events, before which it may be anything.
    """
    knots = np.array(event.predictor_map.knots)
    response = event.data.response
    is_smooth = event.effects.is_aft or event.predictor_map.baseline_parameters
    first = np.quantile(response.midpoint[response.has_event], _START_QUANTILE) if is_smooth else 0.0
    return np.union1d(np.linspace(first, response.end_of_follow_up, _N_POINTS), np.append(knots, knots * _JUST_AFTER))


@np.errstate(all="ignore")
def hazard_ratio_curves(hazard: Hazard, term: str | None, times: Array, level: float) -> TableOrDraws:
    """Return one event's hazard ratios by term and time, at equal frailty."""
    hazard.check_n_times(len(times))
    pairs = HazardRatioPairs(hazard).default_pairs() if term is None else HazardRatioPairs(hazard).pairs_for_term(term)
    if not pairs:
        raise ValueError("No formula gives the hazard any covariates. Compare two rows with predict(kind='hazard').")
    method = hazard.interval_method
    method.check_size(len(pairs) * len(times))
    summaries = (method.summarise(np.exp(pair.log_ratios(times, PH)[:, 0]), level) for pair in pairs.values())
    curves = [label_summary(method, "hazard_ratio", summary, {"time": times}) for summary in summaries]
    return concat_labelled("term", zip(pairs, curves))
