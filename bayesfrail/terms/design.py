"""Covariates, offsets and strata to arrays, the same way for the data fitted and for new data.

What a design has learned, as plain data, so that a saved fit can tell whether it is still encoded as it was.
"""

import copy
import math
import warnings
from collections.abc import Collection, Hashable, Iterator, Mapping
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
    """Some subjects as they are from a time on, which is by row or the same for all."""

    start: Array
    rows: "DesignRows"


@dataclass(frozen=True)
class DesignRows:
    """What the model needs to know of some subjects."""

    X: Array  # covariates by rows
    offset: Array
    stratum: Array
    index: pd.Index
    groups: GroupDesignRows | None = None  # if the formula has group terms

    def __len__(self) -> int:
        return len(self.offset)

    def take(self, chosen: RowSelection) -> "DesignRows":
        groups = None if self.groups is None else self.groups.take(chosen)
        return DesignRows(self.X[:, chosen], self.offset[chosen], self.stratum[chosen], self.index[chosen], groups)

    @property
    def path_segments(self) -> list[PathSegment]:
        """One, unless their covariates follow a path."""
        return [PathSegment(np.zeros(1), self)]

    @property
    def required_groups(self) -> GroupDesignRows:
        """``groups``, for what works only with group terms."""
        assert self.groups is not None
        return self.groups

    def with_unknown_groups(self) -> "DesignRows":
        """With every level unknown."""
        if self.groups is None:
            return self
        return self.with_group_levels(np.full(self.groups.level.shape, UNKNOWN_LEVEL))

    def with_group_levels(self, level: Array) -> "DesignRows":
        """Return the rows in other levels of their groups. ``level`` has the shape ``(n_slots, n_rows)``."""
        return replace(self, groups=replace(self.required_groups, level=level))

    def with_standardized_effect(self, deviate: float | Array) -> "DesignRows":
        """With the effects of the unknown groups at so many standard deviations."""
        return replace(
            self, groups=replace(self.required_groups, standardized_effect=np.broadcast_to(deviate, len(self)))
        )

    def cluster_strata(self, cluster: Array) -> Array:
        """For each cluster, the stratum of one of its rows."""
        return group_specific.enclosing_groups(cluster, self.stratum)

    def covariate_pattern_ids(self, *more: Array) -> Array:
        """A number for each row, from 0, that is equal for rows alike in their covariates and in each of ``more``."""
        of_groups = () if self.groups is None else (*self.groups.covariates, *self.groups.level)
        keys = np.vstack([*self.X, self.offset, self.stratum, *of_groups, *more])
        order = np.lexsort(keys)
        differs = (np.diff(keys[:, order]) != 0).any(axis=0)
        kinds = np.empty(len(self), np.int64)
        kinds[order] = np.append(0, np.cumsum(differs))
        return kinds


class Design:
    """Learns levels, summaries and transforms from the rows fitted, each standing there ``repeats`` times.

    ``main_effects`` names the factors whose main effects are elsewhere in the model, as in a ``tve()``. Their
    interactions are coded as if those were among the terms.

    Attributes
    ----------
    names : list of str
        Of the steady predictor's columns.
    term_columns : dict
        For each term, as the set of its factors, the places of its columns.
    inputs : list of str
        The data's columns that new rows need.
    strata : pandas.Index
    group_terms : list of GroupTerm
    rows : Rows
        The rows fitted.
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
        self._interacting = {
            str(part): Grouping(part.arguments()[0], arithmetic) for part in formula.interacting_strata
        }
        self._offsets = [ExpressionEvaluator(part, arithmetic) for part in formula.offset]
        self._strata = Grouping(formula.strata, arithmetic)

        stratum = self._strata.fit_transform(frame, repeats)
        self.strata = self._strata.labels
        values = {name: covariate.fit_transform(frame, repeats) for name, covariate in self._covariates.items()}
        for name, grouping in self._interacting.items():
            values[name] = grouping.as_factor(grouping.fit_transform(frame, repeats))
        offsets = [offset.fit_transform(frame, repeats) for offset in self._offsets]
        self._check_size(len(frame))

        self._spec: formulaic.ModelSpec | None = None
        self.main_column_names = [term.factors[0].expr for term in formula.terms]
        self.term_columns = {frozenset([name]): [k] for k, name in enumerate(self.main_column_names)}
        self._kept: list[int] = []  # of formulaic's columns
        single = all(len(term.factors) == 1 for term in formula.terms)
        self._simple = single and all(map(is_numeric, values.values()))
        self.rows = self._rows(values, offsets, stratum, frame.index)
        self._slopes = [Design(formula.with_only_terms(written), frame, repeats) for written in formula.group_terms]
        self.group_terms: list[GroupTerm] = []
        if formula.group_terms:
            self.rows = replace(self.rows, groups=self._learn_groups(repeats))

    @property
    def columns(self) -> list[DesignColumn]:
        """One for each of the rows' covariates."""
        return list(map(DesignColumn, self.main_column_names))

    @property
    def column_factors(self) -> list[tuple[Expression, ...]]:
        """For each of the ``columns``, the factors of its term."""
        formula = self._formula
        written = {str(part): part for part in (*formula.factors, *formula.interacting_strata)}
        found: dict[int, tuple[Expression, ...]] = {}
        for term in formula.terms:
            names = [factor.expr for factor in term.factors]
            factors = tuple(written[name] for name in names if name in written)  # a number may multiply a term
            found |= dict.fromkeys(self.term_columns[frozenset(names)], factors)
        return [found[place] for place in range(len(self.main_column_names))]

    def _learn_groups(self, repeats: Array | None) -> GroupDesignRows:
        groups = self._formula.group_terms
        groupings = [Grouping(written.grouping_factors, self._formula.arithmetic, separator=":") for written in groups]
        codes = [grouping.fit_transform(self._frame, repeats) for grouping in groupings]
        self._references = self._find_references(codes)
        levels = []
        each = zip(groups, self._slopes, groupings, codes, self._references)
        for written, slopes, grouping, level, reference in each:
            first_slot = sum(len(term.effect_columns) for term in self.group_terms)
            for term in group_specific.build_group_terms(
                written, grouping, slopes.main_column_names, reference, first_slot
            ):
                self.group_terms.append(term)
                levels.append(level)
        rows = self._group_rows([slopes.rows for slopes in self._slopes], self._frame).with_term_levels(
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
        groups = self._formula.group_terms
        with_intercepts = [group for written, group in zip(groups, codes) if written.has_intercept]
        references = []
        for written, slopes, group in zip(groups, self._slopes, codes):
            is_wanted = self._formula.has_reference_effects and not written.has_intercept
            is_shared = written.is_correlated and any(
                group_specific.is_same_grouping(group, g) for g in with_intercepts
            )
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
        """From the rows of a ``frame`` as each term's slopes encode them."""
        named = {
            name: x for slopes, rows in zip(self._slopes, encoded) for name, x in zip(slopes.main_column_names, rows.X)
        }
        named |= {str(level): level.indicator(frame) for level in self._references if level is not None}
        return GroupDesignRows.from_slopes(self.group_terms, named, len(frame))

    def _check_size(self, height: int) -> None:
        widths = {name: covariate.n_columns for name, covariate in self._covariates.items()}
        widths |= {name: max(len(grouping.labels) - 1, 1) for name, grouping in self._interacting.items()}
        sizes = {str(term): math.prod(widths.get(f.expr, 1) for f in term.factors) for term in self._formula.terms}
        check_design_size(sum(sizes.values()), height, max(sizes, key=sizes.__getitem__, default=""))

    def _new_spec(self) -> formulaic.ModelSpec:
        """The baselines hold the intercept and each stratum's own level. Contrasts must know that those are there."""
        terms = self._formula.terms
        within = [[factor for factor in term.factors if factor.expr in self._interacting] for term in terms]
        within += [[factor] for term in terms for factor in term.factors if factor.expr in self._main_effects]
        held = [*formulaic.Formula("1"), *dict.fromkeys(Term(factors) for factors in within if factors)]
        return formulaic.ModelSpec(formulaic.SimpleFormula([*held, *terms]), na_action="ignore", output="numpy")

    def _adopt(self, spec: formulaic.ModelSpec, height: int) -> None:
        self._spec = spec
        self.term_columns = {}
        for term, places in spec.term_indices.items():
            if term in self._formula.terms:
                factors = frozenset(factor.expr for factor in term.factors)
                self.term_columns[factors] = list(range(len(self._kept), len(self._kept) + len(places)))
                self._kept += places
        self.main_column_names = [spec.column_names[k] for k in self._kept]
        check_design_size(len(self.main_column_names), height, self.main_column_names[-1])

    def _matrix(self, values: dict[str, ExpressionValue], height: int) -> Array:
        if self._simple:
            return np.array([values[name] for name in self.main_column_names], float).reshape(
                len(self.main_column_names), height
            )
        spec = self._spec or self._new_spec()
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = spec.get_model_matrix(pd.DataFrame(index=range(height)), context=values)
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            raise DataError(f"Cannot work out the covariates: {error}") from error
        if self._spec is None:
            self._adopt(matrix.model_spec, height)
        return np.ascontiguousarray(np.asarray(matrix, float).T[self._kept])

    def _rows(
        self, values: dict[str, ExpressionValue], offsets: list[ExpressionValue], stratum: Array, index: pd.Index
    ) -> DesignRows:
        X = self._matrix(values, len(index))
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
        for name, grouping in self._interacting.items():
            values[name] = grouping.as_factor(grouping.find_known_codes(frame))
        rows = self._rows(values, [offset(frame) for offset in self._offsets], stratum, frame.index)
        if not self.group_terms:
            return rows
        return replace(rows, groups=self._group_rows([slopes._encode(frame) for slopes in self._slopes], frame))

    def take(self, chosen: Array) -> "Design":
        """What has been learned, with other positions of the rows fitted."""
        taken = copy.copy(self)
        taken.rows = self.rows.take(chosen)
        taken._frame = self._frame.iloc[chosen]
        return taken

    def with_rows(self, rows: DesignRows) -> "Design":
        """What has been learned, with other rows that it has encoded in the place of those fitted."""
        other = copy.copy(self)
        other.rows = rows
        return other

    def find_term_columns(self, name: str) -> list[int]:
        """The places of the columns of a coefficient, by its name or its label, or of a whole term."""
        for place, known in enumerate(self.main_column_names):
            if name in (known, f"beta[{known}]"):
                return [place]
        for factors in (frozenset([name]), parse_term_factors(name)):
            if factors in self.term_columns:
                return self.term_columns[factors]
        # A column also names the terms that are made of it alone, as `stage` does C(stage).
        own = [text for text, covariate in self._covariates.items() if covariate.evaluator.variables == [name]]
        places = [place for text in own for place in self.term_columns.get(frozenset([text]), [])]
        if not places:
            valid = list(dict.fromkeys([*map(str, self._formula.terms), *(own.name for own in self.columns)]))
            raise ValueError(
                f"Unknown term {name!r}. "
                f"Choose from {columns.format_values(valid, 20)}.{spelling_suggestion(name, valid)}"
            )
        return places

    @property
    def levels(self) -> dict[str, pd.Index]:
        """Of each factor that has them."""
        return {name: factor.levels for name, factor in self._covariates.items() if factor.levels is not None}

    @property
    def evaluators(self) -> list[ExpressionEvaluator]:
        """One for each covariate, offset, part of the strata and slope of a group term."""
        covariates = [covariate.evaluator for covariate in self._covariates.values()]
        slopes = [part for design in self._slopes for part in design.evaluators]
        return [*covariates, *self._offsets, *self._strata.evaluators, *slopes]

    @cached_property
    def row_dependent_evaluators(self) -> list[ExpressionEvaluator]:
        """The expressions whose value in one of the rows fitted depends on the others."""
        return [part for part in self.evaluators if part.depends_on_other_rows(self._frame)]

    def encode_new(self, data: TableLike) -> DesignRows:
        """Check and encode new data, in which nothing may be missing. Their groups are unknown."""
        frame = clean_new_data(data, self._frame[self.input_columns])
        for name, column in frame.items():
            if column.hasnans:
                columns.raise_column_error(
                    name, "is missing", frame.index, column.isna(), "Fill in or drop those rows of newdata."
                )
        for part in self.evaluators:
            if part in self.row_dependent_evaluators or part.depends_on_other_rows(frame):
                part.raise_row_dependent_error()
        return self._encode(frame)

    def encode_counterfactual(self, name: str, value: Hashable) -> DesignRows:
        """The rows fitted, as if the column ``name`` had one of its values in all of them."""
        for part in self.row_dependent_evaluators:
            if name in part.variables:
                part.raise_row_dependent_error()
        column = pd.Series(value, self._frame.index, self._frame[name].dtype)
        return self._encode(columns.frame_from_columns(dict(self._frame.items()) | {name: column}, self._frame.index))


_ROUNDING = 1e-7  # of a column's sd: more than another machine's arithmetic could move it, and too little to matter
_FLOAT_ROUNDING = 1e-12  # of its mean, for a column that hardly varies


def _numbers(path: str, learned: object) -> Iterator[tuple[str, list[float]]]:
    """The finite numbers within something that an expression has learned, each under the keys that lead to it."""
    if isinstance(learned, Mapping):
        for key, part in learned.items():
            yield from _numbers(f"{path}: {key}", part)
        return
    values = np.ravel(np.asarray(learned))
    if values.dtype.kind in "iuf" and np.isfinite(values).all():
        yield path, values.astype(float).tolist()


def _signature(column: Array) -> dict[str, float]:
    """Its mean and sd, and its covariance with an irregular wave, which changes if any of its rows does."""
    mean = column.mean()
    wave = np.cos(np.arange(len(column)))
    return {"mean": float(mean), "sd": float(column.std()), "wave": float(np.mean((column - mean) * wave))}


def describe_design(design: Design) -> dict[str, Any]:
    """The columns' names, the levels, the numbers learned, such as a spline's knots, and each column's signature."""
    rows = design.rows
    names = [column.name for column in design.columns]
    encoded = dict(zip(names, rows.X)) | {"offset()": rows.offset, "strata()": rows.stratum}
    for term in design.group_terms:
        for label, slot in zip(term.labels, term.effect_columns):
            encoded |= {
                label: rows.required_groups.covariates[slot],
                f"the levels of {label}": rows.required_groups.level[slot],
            }
    learned = [entry for part in design.evaluators for entry in _numbers(str(part), part.learned_state)]
    learned += [(f"the start of {own.name}", [own.target.start]) for own in design.columns if own.target.is_period]
    return {
        "terms": names,
        "strata": [str(label) for label in design.strata],
        "levels": {name: [str(level) for level in levels] for name, levels in design.levels.items()},
        "learned": dict(learned),
        "signatures": {name: _signature(column) for name, column in encoded.items()},
    }


def _same_numbers(now: list[float], then: list[float]) -> bool:
    size = np.abs(then).max(initial=1.0)
    return len(now) == len(then) and np.allclose(now, then, rtol=0, atol=_ROUNDING * size)


def _same_signature(now: Mapping[str, float], then: Mapping[str, float]) -> bool:
    tolerance = _ROUNDING * then["sd"] + _FLOAT_ROUNDING * abs(then["mean"])
    return all(abs(now[name] - then[name]) <= tolerance for name in then)


def check_design_unchanged(design: Design, saved: Mapping[str, Any]) -> None:
    """Refuse a design that differs from the one that ``describe`` gave ``saved`` for."""
    today = describe_design(design)
    for part in ("terms", "strata", "levels"):
        if today[part] != saved[part]:
            raise ValueError(f"its formula now gives the {part} {today[part]}, not {saved[part]}")
    # A transform may name its state differently in another release of formulaic. The signatures still cover it.
    for name in sorted(today["learned"].keys() & saved["learned"].keys()):
        if not _same_numbers(today["learned"][name], saved["learned"][name]):
            raise ValueError(f"its formula now learns other numbers for {name}")
    for name, signature in saved["signatures"].items():
        if not _same_signature(today["signatures"][name], signature):
            raise ValueError(f"its covariates do not match its estimates: {name} has changed")
