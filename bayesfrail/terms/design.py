"""Encoding a formula's terms, offsets and strata as arrays, the same way for the fitted data and for new data.

``describe_design`` records what a design has learned as lists and dicts, so that loading a saved fit can check that
its rows are still encoded as they were.
"""

import copy
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._runtime.slices import consecutive_slices
from bayesfrail._types import Array, RowSelection, TableLike
from bayesfrail.errors import spelling_suggestion
from bayesfrail.formula.evaluator import ExpressionEvaluator, as_column
from bayesfrail.formula.expressions import Expression
from bayesfrail.formula.operators import ExpressionValue
from bayesfrail.formula.parser import parse_term_factors, required_columns
from bayesfrail.formula.splines import shorten
from bayesfrail.io import columns
from bayesfrail.limits import check_design_size
from bayesfrail.terms import group_specific
from bayesfrail.terms.base import RandomTerm, Term, TrainingData, check_finite
from bayesfrail.terms.factors import Grouping
from bayesfrail.terms.formula import Formula
from bayesfrail.terms.group_specific import UNKNOWN_LEVEL, GroupDesignRows
from bayesfrail.terms.new_data import clean_new_data
from bayesfrail.terms.predictor_targets import MAIN_TARGET, strip_period_suffix
from bayesfrail.terms.rank import check_predictor_ranks
from bayesfrail.terms.time_varying import TimeVaryingTerm, strip_tve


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
        """Invert ``parts``: join the events' encodings of some rows."""
        (part,) = parts
        return part

    @property
    def path_segments(self) -> list[PathSegment]:
        """The stretches of time over which the covariates are constant: one here, and more in ``PathRows``."""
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
    """An encoder of a formula's right side, whose terms learn levels, summaries and transforms from the fitted rows.

    The arguments after the formula are as in ``TrainingData``.

    Attributes
    ----------
    terms : list of Term
        The fitted terms: the ordinary covariates, then the rest of the main predictor, then the others.
    columns : list of DesignColumn
        The terms' columns, in the order of ``rows.X``.
    main_column_names : list of str
        The names of the main predictor's columns.
    group_terms : list of RandomTerm
        The random terms, one for each covariance matrix, with their effect columns numbered.
    input_columns : list of str
        The data's columns that new rows need.
    strata : pandas.Index
        The labels of the strata.
    rows : DesignRows
        The fitted rows, encoded.
    """

    def __init__(
        self, formula: Formula, frame: pd.DataFrame, repeats: Array | None, place_knots: Callable[..., list[float]]
    ) -> None:
        self._formula = formula
        self._frame = frame
        self.input_columns = required_columns(
            [*formula.covariate_expressions(), *formula.strata, *formula.offset], frame.columns
        )
        self._strata = Grouping(formula.strata, formula.arithmetic)
        stratum = self._strata.fit_transform(frame, repeats)
        self.strata = self._strata.labels

        terms = [copy.copy(term) for term in formula.terms]
        encoded: dict[Term, list[Array]] = {}
        data = TrainingData(
            frame, repeats, stratum, formula.arithmetic, formula.has_reference_effects, place_knots, encoded
        )
        for term in sorted(terms, key=lambda term: term.fit_order):
            encoded[term] = term.fit_transform(data)
        self.terms = sorted(terms, key=lambda term: any(column.target != MAIN_TARGET for column in term.columns))
        self.columns = [column for term in self.terms for column in term.columns]
        self.main_column_names = [column.term for column in self.columns if column.target == MAIN_TARGET]
        check_design_size(len(self.columns), len(frame), "".join(column.name for column in self.columns[-1:]))

        self._random_terms = [term for term in self.terms if isinstance(term, RandomTerm)]
        self.group_terms: list[RandomTerm] = []
        for part in (part for term in self._random_terms for part in term.split_uncorrelated()):
            self.group_terms.append(part.numbered_from(sum(len(term.effects) for term in self.group_terms)))

        self._offsets = [ExpressionEvaluator(part, formula.arithmetic) for part in formula.offset]
        offsets = [offset.fit_transform(frame, repeats) for offset in self._offsets]
        self.rows = self._build_rows(encoded, offsets, stratum, frame.index)
        if self.group_terms:
            levels = [term.grouping.codes for term in self.group_terms]
            self.rows = replace(self.rows, groups=self.rows.required_groups.with_term_levels(self.group_terms, levels))
            group_specific.check_group_terms(self.group_terms, self.rows.required_groups)

    def _build_rows(
        self, encoded: Mapping[Term, list[Array]], offsets: list[ExpressionValue], stratum: Array, index: pd.Index
    ) -> DesignRows:
        """Return rows in unknown groups, from what each term and each offset gives for them."""
        X = np.array([x for term in self.terms if term.columns for x in encoded[term]], float)
        total = np.zeros(len(index))
        for part, value in zip(self._offsets, offsets):
            offset = columns.to_float_array(as_column(value, index, str(part)), part)
            check_finite(str(part), offset, index)
            total += offset
        rows = DesignRows(X.reshape(len(self.columns), len(index)), total, stratum, index)
        if not self.group_terms:
            return rows
        covariates = np.array([x for term in self._random_terms for x in encoded[term]], float)
        return replace(rows, groups=GroupDesignRows.in_unknown_groups(covariates))

    def _encode(self, frame: pd.DataFrame) -> DesignRows:
        stratum = self._strata.find_known_codes(frame)
        encoded = {term: term.encode(frame) for term in self.terms}
        return self._build_rows(encoded, [offset(frame) for offset in self._offsets], stratum, frame.index)

    def check_rank(self) -> None:
        """Refuse a covariate or a random effect that is collinear with the rest of the design in the fitted rows."""
        rows = self.rows
        check_predictor_ranks(rows.X, rows.stratum, self.columns)
        if self.group_terms:
            main_X = rows.X[: len(self.main_column_names)]
            group_specific.check_group_rank(self.group_terms, rows.required_groups, main_X, rows.stratum)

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

    def columns_named(self, name: str) -> list[int]:
        """Return the positions of any columns that ``name`` means: a coefficient, or a term in all its predictors.

        If the formula has a ``tve()`` or a clause after ``;``, it may also name a vector, such as ``beta_shape``.
        ``tve(x)`` means that term alone.
        """
        covariate = name
        if len(self.terms) - len(self._random_terms) > 1:
            for names in ([col.label for col in self.columns], [col.target.block_name for col in self.columns]):
                if positions := [k for k, known in enumerate(names) if known == name and self.columns[k].term]:
                    return positions
            covariate = strip_tve(name)
        spans = consecutive_slices(len(term.columns) for term in self.terms)
        found = [(term, span.start + k) for term, span in zip(self.terms, spans) for k in term.find_columns(covariate)]
        time_varying = [k for term, k in found if covariate != name and isinstance(term, TimeVaryingTerm)]
        return time_varying or [k for _, k in found]

    def _full_names(self, short: str) -> set[str]:
        """Return the names of coefficients and terms that are ``short`` once their splines' options are left out."""
        names = set()
        short_factors = parse_term_factors(short)  # of an interaction, in any order
        terms = set()
        for column, factors in zip(self.columns, self.column_factors):
            term = ":".join(map(str, factors))
            names |= {column.label, column.term}
            if factors and {shorten(str(factor)) for factor in factors} == short_factors:
                terms.add(term)
            if column.target.is_period:
                names |= {strip_period_suffix(column.term), f"{TimeVaryingTerm.function_name}({term})"}
        return terms | {name for name in names if shorten(name) == short}

    def find_term_columns(self, name: str) -> list[int]:
        """Return the ``columns_named`` by a name, which may be in its short form. Raise if there are none."""
        positions = self.columns_named(name)
        positions = positions or sorted({k for full in self._full_names(name) for k in self.columns_named(full)})
        if not positions:
            products = map(str, self._formula.common.products)
            valid = list(dict.fromkeys([*products, *(column.name for column in self.columns)]))
            raise ValueError(
                f"Unknown term {name!r}. "
                f"Choose from {columns.format_values(valid, 20)}.{spelling_suggestion(name, valid)}"
            )
        return positions

    @property
    def column_factors(self) -> list[tuple[Expression, ...]]:
        """The factors that each column is made of."""
        return [factors for term in self.terms for factors in term.column_factors]

    @property
    def levels(self) -> dict[str, pd.Index]:
        """The levels of each categorical factor of the columns, by its name."""
        return {name: levels for term in self.terms for name, levels in term.levels.items()}

    @property
    def evaluators(self) -> list[ExpressionEvaluator]:
        """The evaluator of each covariate, offset, stratifying expression and slope of a group term."""
        common, *others = self.terms
        of_others = [evaluator for term in others for evaluator in term.evaluators]
        return [*common.evaluators, *self._offsets, *self._strata.evaluators, *of_others]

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


_SD_TOLERANCE = 1e-7  # relative to a column's sd: above the rounding that differs by platform, too little to matter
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
    """Return a column's mean, its sd, and as a checksum of the rows' order its covariance with cos(row number)."""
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
        if term.precision is not None:
            encoded[f"the precision of {term}"] = term.precision.matrix.data
    learned = [entry for part in design.evaluators for entry in _learned_numbers(str(part), part.learned_state)]
    learned += [entry for term in design.terms for entry in term.learned_numbers().items()]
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
