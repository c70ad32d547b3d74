"""The design of a formula with more than one linear predictor: time-varying effects, or ancillary clauses.

The main predictor's columns come first; then each ``tve()`` covariate, once for each of its periods; and then the
columns of each ancillary clause, such as ``; shape ~ x``.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.errors import DataError
from bayesfrail.formula.evaluator import ExpressionEvaluator
from bayesfrail.formula.expressions import Expression, parse_expression
from bayesfrail.formula.extensions import CURE, TVE
from bayesfrail.formula.parser import Formula, ParsedTimeVaryingTerm, main_effect
from bayesfrail.limits import check_design_size
from bayesfrail.terms.design import Design, DesignRows
from bayesfrail.terms.predictor_targets import CURE_INTERCEPT, DesignColumn, PredictorTarget, add_period_suffix
from bayesfrail.terms.rank import MIN_UNEXPLAINED_SHARE, unexplained_shares

_DEFAULT_N_KNOTS = 2  # three periods: early, middle and late


class _SubDesign:
    """The design of one ``tve()`` or one ancillary clause. Each of its columns is repeated for each target."""

    def __init__(self, design: Design, targets: list[PredictorTarget]) -> None:
        self.design = design
        self._targets = targets
        self.parameter = targets[0].parameter
        self._intercepts = [CURE_INTERCEPT] if self.parameter == CURE else []

    def columns(self) -> Iterator[DesignColumn]:
        yield from self._intercepts
        for term in self.design.main_column_names:
            for number, target in enumerate(self._targets, start=1):
                yield DesignColumn(add_period_suffix(term, number) if target.is_period else term, target)

    def column_factors(self) -> list[tuple[Expression, ...]]:
        """Return, for each column, the factors of its term. The cure's intercept has none."""
        return [()] * len(self._intercepts) + [factors for factors in self.design.column_factors for _ in self._targets]

    def covariates(self, encoded: DesignRows) -> Array:
        """Return the ``(n_columns, n_rows)`` covariates, from the rows as ``design`` encodes them."""
        intercepts = np.ones((len(self._intercepts), len(encoded)))
        return np.vstack([intercepts, encoded.X.repeat(len(self._targets), axis=0)])

    def find_term_columns(self, name: str) -> list[int]:
        """Return the positions of a term's columns among ``columns()``."""
        n_targets = len(self._targets)
        return [
            len(self._intercepts) + n_targets * position + k
            for position in self.design.find_term_columns(name)
            for k in range(n_targets)
        ]


def _period_targets(parsed: ParsedTimeVaryingTerm, place_knots: Callable[..., list[float]]) -> list[PredictorTarget]:
    """Return a target for each period into which the knots of a ``tve()`` divide time."""
    knots = [knot for knot in place_knots(parsed.knots, _DEFAULT_N_KNOTS) if knot > 0]
    if not knots:
        (covariate,) = parsed.factors
        raise DataError(
            f"The events are too few, or too tied, to place a knot for tve({covariate}). Give it knots=[...]."
        )
    return [PredictorTarget("", start, stop) for start, stop in itertools.pairwise([0.0, *knots, math.inf])]


@np.errstate(invalid="ignore", divide="ignore")  # a constant covariate is refused later
def _main_effects_in_tve(formula: Formula, frame: pd.DataFrame, repeats: Array | None, tve: list[Design]) -> list[str]:
    """Return the factors of interactions whose main effects a ``tve()`` spans, as ``tve(center(x))`` does ``x``'s."""
    inputs = {name for design in tve for name in design.input_columns}
    spanned = []
    for factor in formula.factors:
        parsed = main_effect(factor)
        if parsed.terms[0] in formula.terms or inputs.isdisjoint(factor.variables(frame.columns)):
            continue
        rows = Design(formula.with_only_terms(parsed), frame, repeats).rows
        tve_columns = np.vstack([design.rows.X for design in tve])
        if (unexplained_shares(rows.X, tve_columns, rows.stratum) < MIN_UNEXPLAINED_SHARE).all():
            spanned.append(str(factor))
    return spanned


class MultiPredictorDesign(Design):
    """A design with time-varying or ancillary columns. ``term_columns`` covers the main predictor alone."""

    def __init__(
        self, formula: Formula, frame: pd.DataFrame, repeats: Array | None, place_knots: Callable[..., list[float]]
    ) -> None:
        tve = [Design(formula.with_only_terms(parsed), frame, repeats) for parsed in formula.time_varying_terms]
        super().__init__(formula, frame, repeats, _main_effects_in_tve(formula, frame, repeats, tve))
        self._main_columns = super().columns
        self._parts = [
            _SubDesign(design, _period_targets(parsed, place_knots))
            for design, parsed in zip(tve, formula.time_varying_terms)
        ]
        self._parts += [
            _SubDesign(Design(formula.with_only_terms(parsed), frame, repeats), [PredictorTarget(parsed.parameter)])
            for parsed in formula.ancillary_terms
        ]
        names = [column.name for column in self.columns]
        check_design_size(len(names), len(frame), "".join(names[-1:]))
        self.rows = self._stack_columns(self.rows, [part.design.rows for part in self._parts])

    @property
    def columns(self) -> list[DesignColumn]:
        return [*self._main_columns, *(column for part in self._parts for column in part.columns())]

    @property
    def column_factors(self) -> list[tuple[Expression, ...]]:
        return [*super().column_factors, *(factors for part in self._parts for factors in part.column_factors())]

    def _stack_columns(self, main: DesignRows, encoded: list[DesignRows]) -> DesignRows:
        extra = [part.covariates(rows) for part, rows in zip(self._parts, encoded)]
        return replace(main, X=np.vstack([main.X, *extra]))

    def _encode(self, frame: pd.DataFrame) -> DesignRows:
        return self._stack_columns(super()._encode(frame), [part.design._encode(frame) for part in self._parts])

    @property
    def levels(self) -> dict[str, pd.Index]:
        return super().levels | {name: levels for part in self._parts for name, levels in part.design.levels.items()}

    @property
    def evaluators(self) -> list[ExpressionEvaluator]:
        return [*super().evaluators, *(evaluator for part in self._parts for evaluator in part.design.evaluators)]

    def find_term_columns(self, name: str) -> list[int]:
        """Return the positions of a term's columns in every predictor that has it.

        ``name`` may also be a coefficient's label, or the name of a whole block, such as ``beta_shape``.
        """
        columns = self.columns
        for names in ((column.label for column in columns), (column.target.block_name for column in columns)):
            positions = [k for k, known in enumerate(names) if known == name and columns[k].term]
            if positions:
                return positions
        if name.startswith(f"{TVE}("):
            (covariate, *_), _ = parse_expression(name).arguments()
            name = str(covariate)

        positions = [k for k, column in enumerate(columns) if column.target.is_period and column.term == name]
        first_column = len(self._main_columns)
        with contextlib.suppress(ValueError):
            positions += super().find_term_columns(name)
        for part in self._parts:
            with contextlib.suppress(ValueError):
                positions += [first_column + k for k in part.find_term_columns(name)]
            first_column += len(list(part.columns()))
        return positions or super().find_term_columns(name)
