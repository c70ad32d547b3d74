"""Encoding covariates, offsets and strata as arrays, the same way for the fitted data and for new data.

``describe_design`` records what a design has learned as plain data, so that loading a saved fit can check that its rows
are still encoded as they were.
"""

import copy
import math
import warnings
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Term

from bayesfrail._types import Array, RowSelection, TableLike
from bayesfrail.errors import DataError, spelling_suggestion
from bayesfrail.formula.evaluator import ExpressionEvaluator, as_column
from bayesfrail.formula.expressions import Expression
from bayesfrail.formula.operators import ExpressionValue
from bayesfrail.formula.parser import Formula, parse_term_factors, required_columns
from bayesfrail.io import columns
from bayesfrail.limits import check_design_size
from bayesfrail.terms import group_specific
from bayesfrail.terms.factors import CovariateEncoder, Grouping, is_numeric
from bayesfrail.terms.group_specific import UNKNOWN_LEVEL, GroupDesignRows, GroupTerm, ReferenceLevel
from bayesfrail.terms.new_data import clean_new_data
from bayesfrail.terms.predictor_targets import DesignColumn
from bayesfrail.terms.rank import has_effect_by_group


class PathSegment(NamedTuple):
    """Subjects' covariates from the time ``start`` on, which is ``(n_rows,)``, or ``(1,)`` if the same for all."""

    start: Array
    rows: "DesignRows"


@dataclass(frozen=True)
class DesignRows:
    """The encoded covariates, offset and stratum of some rows."""

    X: Array  # (n_columns, n_rows)
    offset: Array  # (n_rows,)
    stratum: Array  # (n_rows,) codes from 0
    index: pd.Index
    groups: GroupDesignRows | None = None  # if the formula has group terms

    def __len__(self) -> int:
        return len(self.offset)

    def take(self, chosen: RowSelection) -> "DesignRows":
        groups = None if self.groups is None else self.groups.take(chosen)
        return DesignRows(self.X[:, chosen], self.offset[chosen], self.stratum[chosen], self.index[chosen], groups)

    @property
    def parts(self) -> tuple["DesignRows", ...]:
        """The rows as each event's formula encodes them: for a single formula, just these."""
        return (self,)

    def with_parts(self, parts: Iterable["DesignRows"]) -> "DesignRows":
        """Return rows of the same events, made from new ``parts``."""
        (part,) = parts
        return part

    @property
    def path_segments(self) -> list[PathSegment]:
        """The stretches of time over which the covariates are constant: one, unless they follow a path."""
        return [PathSegment(np.zeros(1), self)]

    @property
    def required_groups(self) -> GroupDesignRows:
        """The ``groups``, for callers that know that the formula has group terms."""
        assert self.groups is not None
        return self.groups

    def with_unknown_groups(self) -> "DesignRows":
        """Return the rows with their level in every group term unknown."""
        if self.groups is None:
            return self
        return self.with_group_levels(np.full(self.groups.level.shape, UNKNOWN_LEVEL))

    def with_group_levels(self, level: Array) -> "DesignRows":
        """Return the rows in other levels of their groups. ``level`` is ``(n_effect_columns, n_rows)``."""
        return replace(self, groups=replace(self.required_groups, level=level))

    def with_standardized_effect(self, deviate: float | Array) -> "DesignRows":
        """Return the rows with the summed effect of their unknown groups at ``deviate`` standard deviations."""
        return replace(
            self, groups=replace(self.required_groups, standardized_effect=np.broadcast_to(deviate, len(self)))
        )

    def cluster_strata(self, cluster: Array) -> Array:
        """Return, for each cluster, the stratum of one of its rows. ``cluster`` is ``(n_rows,)`` codes."""
        return group_specific.enclosing_groups(cluster, self.stratum)

    def covariate_pattern_ids(self, *more: Array) -> Array:
        """Return an id from 0 for each row, shared by rows that are equal in their encoding and in each of ``more``."""
        group_keys = () if self.groups is None else (*self.groups.covariates, *self.groups.level)
        keys = np.vstack([*self.X, self.offset, self.stratum, *group_keys, *more])
        order = np.lexsort(keys)
        differs = (np.diff(keys[:, order]) != 0).any(axis=0)
        pattern_ids = np.empty(len(self), np.int64)
        pattern_ids[order] = np.append(0, np.cumsum(differs))
        return pattern_ids


def check_none_missing(missing: Mapping[str, Array] | pd.DataFrame, index: pd.Index) -> None:
    """Refuse new data that lack a value. ``missing`` holds an ``(n_rows,)`` mask under each column's name."""
    for name, is_missing in missing.items():
        if is_missing.any():
            columns.raise_column_error(name, "is missing", index, is_missing, "Fill in or drop those rows of newdata.")


class Design:
    """An encoder of a formula's right side, which learns levels, summaries and transforms from the fitted rows.

    It learns as if each row occurred ``repeats`` times. ``main_effects`` names the factors whose main effects are
    elsewhere in the model, as in a ``tve()``. Their interactions are coded as if those were among the terms.

    Attributes
    ----------
    main_column_names : list of str
        The names of the main predictor's columns.
    term_columns : dict
        For each term, as the set of its factors, the positions of its columns.
    input_columns : list of str
        The data's columns that new rows need.
    strata : pandas.Index
        The labels of the strata.
    group_terms : list of GroupTerm
    rows : DesignRows
        The fitted rows, encoded.
    """

    def __init__(
        self, formula: Formula, frame: pd.DataFrame, repeats: Array | None = None, main_effects: Collection[str] = ()
    ) -> None:
        self._formula = formula
        self._main_effects = main_effects
        self._frame = frame
        self.input_columns = required_columns(
            [*formula.covariate_expressions(), *formula.strata, *formula.offset], frame.columns
        )
        arithmetic = formula.arithmetic
        self._covariates = {str(part): CovariateEncoder(part, arithmetic) for part in formula.factors}
        self._interacting_strata = {
            str(part): Grouping(part.arguments()[0], arithmetic) for part in formula.interacting_strata
        }
        self._offsets = [ExpressionEvaluator(part, arithmetic) for part in formula.offset]
        self._strata = Grouping(formula.strata, arithmetic)

        stratum = self._strata.fit_transform(frame, repeats)
        self.strata = self._strata.labels
        values = {name: covariate.fit_transform(frame, repeats) for name, covariate in self._covariates.items()}
        for name, grouping in self._interacting_strata.items():
            values[name] = grouping.as_factor(grouping.fit_transform(frame, repeats))
        offsets = [offset.fit_transform(frame, repeats) for offset in self._offsets]
        self._check_size(len(frame))

        self._spec: formulaic.ModelSpec | None = None
        self.main_column_names = [term.factors[0].expr for term in formula.terms]
        self.term_columns = {frozenset([name]): [k] for k, name in enumerate(self.main_column_names)}
        self._kept_columns: list[int] = []  # positions among formulaic's columns
        has_no_interactions = all(len(term.factors) == 1 for term in formula.terms)
        self._is_plain_numeric = has_no_interactions and all(map(is_numeric, values.values()))
        self.rows = self._build_rows(values, offsets, stratum, frame.index)
        self._slope_designs = [
            Design(formula.with_only_terms(parsed), frame, repeats) for parsed in formula.group_terms
        ]
        self.group_terms: list[GroupTerm] = []
        if formula.group_terms:
            self.rows = replace(self.rows, groups=self._learn_groups(repeats))

    @property
    def columns(self) -> list[DesignColumn]:
        """A description of each column of the design, in the order of ``rows.X``."""
        return list(map(DesignColumn, self.main_column_names))

    @property
    def column_factors(self) -> list[tuple[Expression, ...]]:
        """The factors of the term that each column belongs to."""
        formula = self._formula
        expressions = {str(part): part for part in (*formula.factors, *formula.interacting_strata)}
        factors_by_column: dict[int, tuple[Expression, ...]] = {}
        for term in formula.terms:
            names = [factor.expr for factor in term.factors]
            factors = tuple(expressions[name] for name in names if name in expressions)  # a number may multiply a term
            factors_by_column |= dict.fromkeys(self.term_columns[frozenset(names)], factors)
        return [factors_by_column[k] for k in range(len(self.main_column_names))]

    def _learn_groups(self, repeats: Array | None) -> GroupDesignRows:
        """Fill ``group_terms``, and return their covariates and levels in the fitted rows."""
        parsed_terms = self._formula.group_terms
        groupings = [
            Grouping(parsed.grouping_factors, self._formula.arithmetic, separator=":") for parsed in parsed_terms
        ]
        codes = [grouping.fit_transform(self._frame, repeats) for grouping in groupings]
        self._references = self._find_references(codes)
        levels = []
        per_term = zip(parsed_terms, self._slope_designs, groupings, codes, self._references)
        for parsed, slopes, grouping, level, reference in per_term:
            first_column = sum(len(term.effect_columns) for term in self.group_terms)
            for term in group_specific.build_group_terms(
                parsed, grouping, slopes.main_column_names, reference, first_column
            ):
                self.group_terms.append(term)
                levels.append(level)
        rows = self._group_rows([slopes.rows for slopes in self._slope_designs], self._frame).with_term_levels(
            self.group_terms, levels
        )
        group_specific.check_group_terms(self.group_terms, rows)
        return rows

    def _find_references(self, codes: list[Array]) -> list[ReferenceLevel | None]:
        """Return, for each group term as written, the reference level that needs an effect beside its contrasts.

        ``codes`` holds each term's group by row. Where the groups already have intercepts, those are the effects of
        the reference level, and the data could not tell a second set from them. Only a term whose effects are
        independent can be told from another term's normal intercepts.
        """
        parsed_terms = self._formula.group_terms
        with_intercepts = [group for parsed, group in zip(parsed_terms, codes) if parsed.has_intercept]
        references = []
        for parsed, slopes, group in zip(parsed_terms, self._slope_designs, codes):
            is_wanted = self._formula.has_reference_effects and not parsed.has_intercept
            is_shared = parsed.is_correlated and any(group_specific.is_same_grouping(group, g) for g in with_intercepts)
            reference = slopes._reference_level() if is_wanted and not is_shared else None
            if reference is not None and has_effect_by_group(self.rows, group, np.ones((1, len(group)))).item():
                reference = None
            if reference is not None:
                with_intercepts.append(group)
            references.append(reference)
        return references

    def _reference_level(self) -> ReferenceLevel | None:
        """Return the reference level of the first term that has only categorical factors, if there is such a term."""
        for term in self._formula.terms:
            names = [factor.expr for factor in term.factors]
            if all(name in self.levels for name in names):
                contrasts = self.rows.X[self.term_columns[frozenset(names)]]
                return ReferenceLevel.from_contrasts([self._covariates[name] for name in names], contrasts, self._frame)
        return None

    def _group_rows(self, encoded: list[DesignRows], frame: pd.DataFrame) -> GroupDesignRows:
        """Return the group terms' rows in unknown groups. ``encoded`` is ``frame`` as each slope design encodes it."""
        named = {
            name: x
            for slopes, rows in zip(self._slope_designs, encoded)
            for name, x in zip(slopes.main_column_names, rows.X)
        }
        named |= {str(level): level.indicator(frame) for level in self._references if level is not None}
        return GroupDesignRows.from_slopes(self.group_terms, named, len(frame))

    def _check_size(self, n_rows: int) -> None:
        widths = {name: covariate.n_columns for name, covariate in self._covariates.items()}
        widths |= {name: max(len(grouping.labels) - 1, 1) for name, grouping in self._interacting_strata.items()}
        sizes = {str(term): math.prod(widths.get(f.expr, 1) for f in term.factors) for term in self._formula.terms}
        check_design_size(sum(sizes.values()), n_rows, max(sizes, key=sizes.__getitem__, default=""))

    def _new_spec(self) -> formulaic.ModelSpec:
        """Return formulaic's specification of the terms, preceded by those that the model has elsewhere.

        The baselines hold the intercept and each stratum's level, and the contrasts must be chosen knowing that.
        """
        terms = self._formula.terms
        implied_factors = [
            [factor for factor in term.factors if factor.expr in self._interacting_strata] for term in terms
        ]
        implied_factors += [[factor] for term in terms for factor in term.factors if factor.expr in self._main_effects]
        implied_terms = [
            *formulaic.Formula("1"),
            *dict.fromkeys(Term(factors) for factors in implied_factors if factors),
        ]
        return formulaic.ModelSpec(
            formulaic.SimpleFormula([*implied_terms, *terms]), na_action="ignore", output="numpy"
        )

    def _adopt_spec(self, spec: formulaic.ModelSpec, n_rows: int) -> None:
        """Keep formulaic's fitted specification, and note which of its columns belong to the formula's terms."""
        self._spec = spec
        self.term_columns = {}
        for term, positions in spec.term_indices.items():
            if term in self._formula.terms:
                factors = frozenset(factor.expr for factor in term.factors)
                self.term_columns[factors] = list(
                    range(len(self._kept_columns), len(self._kept_columns) + len(positions))
                )
                self._kept_columns += positions
        self.main_column_names = [spec.column_names[k] for k in self._kept_columns]
        check_design_size(len(self.main_column_names), n_rows, self.main_column_names[-1])

    def _design_matrix(self, values: dict[str, ExpressionValue], n_rows: int) -> Array:
        """Return the ``(n_columns, n_rows)`` covariates, given each factor's values."""
        if self._is_plain_numeric:
            return np.array([values[name] for name in self.main_column_names], float).reshape(
                len(self.main_column_names), n_rows
            )
        spec = self._spec or self._new_spec()
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = spec.get_model_matrix(pd.DataFrame(index=range(n_rows)), context=values)
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            raise DataError(f"Cannot work out the covariates: {error}") from error
        if self._spec is None:
            self._adopt_spec(matrix.model_spec, n_rows)
        return np.ascontiguousarray(np.asarray(matrix, float).T[self._kept_columns])

    def _build_rows(
        self, values: dict[str, ExpressionValue], offsets: list[ExpressionValue], stratum: Array, index: pd.Index
    ) -> DesignRows:
        X = self._design_matrix(values, len(index))
        named = list(zip(self.main_column_names, X))
        total = np.zeros(len(index))
        for part, value in zip(self._offsets, offsets):
            offset = columns.to_float_array(as_column(value, index, str(part)), part)
            named.append((str(part), offset))
            total += offset
        for name, column in named:
            if not np.isfinite(column).all():
                remedy = "Correct or drop those rows, or change the transformation."
                columns.raise_column_error(name, "is infinite or undefined", index, ~np.isfinite(column), remedy)
        return DesignRows(X, total, stratum, index)

    def _encode(self, frame: pd.DataFrame) -> DesignRows:
        stratum = self._strata.find_known_codes(frame)
        values = {name: covariate(frame) for name, covariate in self._covariates.items()}
        for name, grouping in self._interacting_strata.items():
            values[name] = grouping.as_factor(grouping.find_known_codes(frame))
        rows = self._build_rows(values, [offset(frame) for offset in self._offsets], stratum, frame.index)
        if not self.group_terms:
            return rows
        return replace(rows, groups=self._group_rows([slopes._encode(frame) for slopes in self._slope_designs], frame))

    def take(self, chosen: Array) -> "Design":
        """Return the same encoder, with the fitted rows at the positions ``chosen``."""
        taken = copy.copy(self)
        taken.rows = self.rows.take(chosen)
        taken._frame = self._frame.iloc[chosen]
        return taken

    def with_rows(self, rows: DesignRows) -> "Design":
        """Return the same encoder, with other ``rows`` that it has encoded in place of the fitted ones."""
        other = copy.copy(self)
        other.rows = rows
        return other

    def find_term_columns(self, name: str) -> list[int]:
        """Return the positions of the columns that ``name`` means: a coefficient's name or label, or a whole term."""
        for k, known in enumerate(self.main_column_names):
            if name in (known, f"beta[{known}]"):
                return [k]
        for factors in (frozenset([name]), parse_term_factors(name)):
            if factors in self.term_columns:
                return self.term_columns[factors]
        # A column also names the terms that are made of it alone, as `stage` does C(stage).
        matching = [text for text, covariate in self._covariates.items() if covariate.evaluator.variables == [name]]
        positions = [k for text in matching for k in self.term_columns.get(frozenset([text]), [])]
        if not positions:
            valid = list(dict.fromkeys([*map(str, self._formula.terms), *(column.name for column in self.columns)]))
            raise ValueError(
                f"Unknown term {name!r}. "
                f"Choose from {columns.format_values(valid, 20)}.{spelling_suggestion(name, valid)}"
            )
        return positions

    @property
    def levels(self) -> dict[str, pd.Index]:
        """The levels of each categorical factor, by its name."""
        return {name: factor.levels for name, factor in self._covariates.items() if factor.levels is not None}

    @property
    def evaluators(self) -> list[ExpressionEvaluator]:
        """The evaluator of each covariate, offset, stratifying expression and slope of a group term."""
        covariates = [covariate.evaluator for covariate in self._covariates.values()]
        slopes = [part for design in self._slope_designs for part in design.evaluators]
        return [*covariates, *self._offsets, *self._strata.evaluators, *slopes]

    @cached_property
    def row_dependent_evaluators(self) -> list[ExpressionEvaluator]:
        """The expressions whose value in one of the rows fitted depends on the others."""
        return [part for part in self.evaluators if part.depends_on_other_rows(self._frame)]

    def encode_new(self, data: TableLike) -> DesignRows:
        """Check and encode new data, in which nothing may be missing. Their groups are unknown."""
        frame = clean_new_data(data, self._frame[self.input_columns])
        check_none_missing(frame.isna(), frame.index)
        for part in self.evaluators:
            if part in self.row_dependent_evaluators or part.depends_on_other_rows(frame):
                part.raise_row_dependent_error()
        return self._encode(frame)

    def encode_counterfactual(self, name: str, value: Hashable) -> DesignRows:
        """Encode the fitted rows as if the column ``name`` had ``value``, one of its own values, in all of them."""
        for part in self.row_dependent_evaluators:
            if name in part.variables:
                part.raise_row_dependent_error()
        column = pd.Series(value, self._frame.index, self._frame[name].dtype)
        return self._encode(columns.frame_from_columns(dict(self._frame.items()) | {name: column}, self._frame.index))


_SD_TOLERANCE = 1e-7  # relative to a column's sd: more than machines' arithmetic differs by, too little to matter
_MEAN_TOLERANCE = 1e-12  # relative to its mean, for a column that hardly varies


def _learned_numbers(path: str, learned: object) -> Iterator[tuple[str, list[float]]]:
    """Yield the finite numbers within an expression's learned state, each list under the keys that lead to it."""
    if isinstance(learned, Mapping):
        for key, part in learned.items():
            yield from _learned_numbers(f"{path}: {key}", part)
        return
    values = np.ravel(np.asarray(learned))
    if values.dtype.kind in "iuf" and np.isfinite(values).all():
        yield path, values.astype(float).tolist()


def _signature(column: Array) -> dict[str, float]:
    """Return a column's mean, its sd, and its covariance with an irregular wave, which changes if any row does."""
    mean = column.mean()
    wave = np.cos(np.arange(len(column)))
    return {"mean": float(mean), "sd": float(column.std()), "wave": float(np.mean((column - mean) * wave))}


def describe_design(design: Design) -> dict[str, Any]:
    """Return the columns' names and signatures, the levels, and the learned numbers, such as a spline's knots."""
    rows = design.rows
    names = [column.name for column in design.columns]
    encoded = dict(zip(names, rows.X)) | {"offset()": rows.offset, "strata()": rows.stratum}
    for term in design.group_terms:
        for label, k in zip(term.labels, term.effect_columns):
            encoded |= {
                label: rows.required_groups.covariates[k],
                f"the levels of {label}": rows.required_groups.level[k],
            }
    learned = [entry for part in design.evaluators for entry in _learned_numbers(str(part), part.learned_state)]
    period_columns = [column for column in design.columns if column.target.is_period]
    learned += [(f"the start of {column.name}", [column.target.start]) for column in period_columns]
    return {
        "terms": names,
        "strata": [str(label) for label in design.strata],
        "levels": {name: [str(level) for level in levels] for name, levels in design.levels.items()},
        "learned": dict(learned),
        "signatures": {name: _signature(column) for name, column in encoded.items()},
    }


def _same_numbers(current: list[float], saved: list[float]) -> bool:
    size = np.abs(saved).max(initial=1.0)
    return len(current) == len(saved) and np.allclose(current, saved, rtol=0, atol=_SD_TOLERANCE * size)


def _same_signature(current: Mapping[str, float], saved: Mapping[str, float]) -> bool:
    tolerance = _SD_TOLERANCE * saved["sd"] + _MEAN_TOLERANCE * abs(saved["mean"])
    return all(abs(current[name] - saved[name]) <= tolerance for name in saved)


def check_design_unchanged(design: Design, saved: Mapping[str, Any]) -> None:
    """Refuse a design that differs from the one for which ``describe_design`` returned ``saved``."""
    current = describe_design(design)
    for part in ("terms", "strata", "levels"):
        if current[part] != saved[part]:
            raise ValueError(f"its formula now gives the {part} {current[part]}, not {saved[part]}")
    # A transform may name its state differently in another release of formulaic. The signatures still cover it.
    for name in sorted(current["learned"].keys() & saved["learned"].keys()):
        if not _same_numbers(current["learned"][name], saved["learned"][name]):
            raise ValueError(f"its formula now learns other numbers for {name}")
    for name, signature in saved["signatures"].items():
        if not _same_signature(current["signatures"][name], signature):
            raise ValueError(f"its covariates do not match its estimates: {name} has changed")
