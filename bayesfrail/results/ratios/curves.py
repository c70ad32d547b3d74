"""Which curves a ``term`` of ``hazard_ratio_curves`` asks for, and the two encoded rows that each curve compares."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.new_rows.comparisons import SubjectPair, SubjectPairBuilder, covariate_name
from bayesfrail.errors import check_choice, warn
from bayesfrail.formula.expressions import Expression
from bayesfrail.formula.extensions import CURE
from bayesfrail.formula.parser import required_columns
from bayesfrail.io import columns
from bayesfrail.model.tabulated import TabulatedModel
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.predictor_targets import MAIN_TARGET


class HazardRatioPair(NamedTuple):
    """Two encoded rows whose hazards are compared, and the hazard to evaluate them with."""

    hazard: Hazard
    rows: DesignRows


class HazardRatioPairs:
    """The pairs of rows that ``hazard_ratio_curves`` compares for one event, each under the label of its curve."""

    def __init__(self, hazard: Hazard) -> None:
        model = hazard.model
        self._hazard = hazard
        self._is_custom_model = isinstance(model, TabulatedModel)
        self._event = model.base_model.event if isinstance(model, TabulatedModel) else model.event
        data = self._event.data
        formula_inputs = required_columns(data.formula.expressions(), data.frame.columns)
        # The columns that a custom model reads although its formula does not name them.
        self._custom_inputs = [name for name in model.data.design.input_columns if name not in formula_inputs]
        self._pair_builder = SubjectPairBuilder(data, self._custom_inputs)

        # The coefficients that act on the hazard, each with the factors of its term. The cure's do not.
        column_factors = list(zip(data.design.columns, data.design.column_factors))
        self._factors = {
            covariate_name(column): factors for column, factors in column_factors if column.target.parameter != CURE
        }
        self._cure_inputs = self._inputs(
            factor for column, factors in column_factors if column.target.parameter == CURE for factor in factors
        )

    def _inputs(self, factors: Iterable[Expression]) -> list[str]:
        """Return the columns of the data that ``factors`` read."""
        return required_columns(list(factors), self._event.data.frame.columns)

    @cached_property
    def _has_reference(self) -> bool:
        """Whether a reference subject can be encoded. If not, each coefficient has a curve of its own."""
        return self._is_custom_model or self._pair_builder.can_encode(self._pair_builder.build_subjects({}))

    def _encode(self, comparisons: Iterable[SubjectPair]) -> dict[str, HazardRatioPair]:
        """Encode the subjects of some comparisons as new data, all at once."""
        distinct = {comparison.label: comparison for comparison in comparisons}.values()
        if not distinct:
            return {}
        everyone = pd.concat([comparison.subjects for comparison in distinct], ignore_index=True)
        new = self._hazard.encode_new_rows(everyone, conditional=False)
        pairs = {}
        for k, (label, subjects, units) in enumerate(distinct):
            if any(subjects[name].nunique() > 1 for name in self._cure_inputs):
                warn(
                    f"{label} also changes the chance of cure, and this is its hazard ratio among those who are not "
                    "cured. For everyone's, compare two rows with predict(kind='hazard')."
                )
            rows = new.rows.take(slice(2 * k, 2 * k + 2))
            if units != 1:
                rows = replace(rows, X=rows.X[:, :1] + np.diff(rows.X) * [0, 1 / units])
            pairs[label] = HazardRatioPair(new.hazard, rows)
        return pairs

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

    def _pair_for_coefficient(self, name: str) -> dict[str, HazardRatioPair]:
        """Return the pair that raises one design column by 1, with the others at their means, or at 0 if binary."""
        if self._is_custom_model:
            raise ValueError(f"In a hand-written model, term must be a covariate, and not the coefficient {name!r}.")
        if len(self._inputs(self._factors[name])) == 1 or not self._has_reference:
            self._warn_of_other_terms(name)
        predictor = self._event.predictor
        fitted = self._event.data.rows
        is_raised = np.array([covariate_name(column) == name for column in predictor.columns])
        lower = np.where([np.isin(x, (0, 1)).all() for x in fitted.X], 0.0, predictor.mean)
        X = np.column_stack([lower, lower + is_raised])
        first = fitted.take(np.zeros(2, np.int64)).with_unknown_groups()
        rows = replace(first, X=X, offset=np.full(2, predictor.offset_centre), stratum=np.zeros(2, np.int64))
        return {name: HazardRatioPair(self._hazard, rows)}

    def _pairs_for_coefficients(self, names: Collection[str]) -> dict[str, HazardRatioPair]:
        """Return the pairs for some coefficients, by varying the data's column if they are all those of its term.

        The coefficient of an interaction, or of one basis function of a spline, varies only its own design column.
        """
        pairs: dict[str, HazardRatioPair] = {}
        for factors in dict.fromkeys(self._factors[name] for name in names):
            term_names = [name for name, other in self._factors.items() if other == factors]
            asked = [name for name in term_names if name in names]
            factor, *others = factors
            is_covariate = self._has_reference and not others
            by_label = (
                {pair.label: pair for pair in self._pair_builder.pairs_for_factor(factor)} if is_covariate else {}
            )
            if by_label and asked == term_names != [str(factor)]:  # a whole spline or factor
                pairs |= self._encode(by_label.values())
                continue
            for name in asked:
                pairs |= self._encode([by_label[name]]) if name in by_label else self._pair_for_coefficient(name)
        return pairs

    def default_pairs(self) -> dict[str, HazardRatioPair]:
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
        comparisons = [comparison for factor in factors for comparison in self._pair_builder.pairs_for_factor(factor)]
        if not comparisons:
            frame = self._event.data.frame
            plain = [n for n in self._custom_inputs if frame[n].nunique() == 2 or not self._pair_builder.has_levels(n)]
            comparisons = [comparison for name in plain for comparison in self._pair_builder.pairs_for_column(name)]
        return self._encode(comparisons)

    def pairs_for_term(self, term: str) -> dict[str, HazardRatioPair]:
        """Return the pairs of a column of the data, of a term of the formula or of a coefficient."""
        formula = self._event.data.formula
        expressions = [
            *formula.strata,
            *formula.offset,
            *(factor for factors in self._factors.values() for factor in factors),
        ]
        inputs = [*self._inputs(expressions), *self._custom_inputs]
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
