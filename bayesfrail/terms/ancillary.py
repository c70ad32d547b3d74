"""The design of a formula that has more predictors than one: changing effects, or covariates on other parameters.

Its columns are the steady ones; then each ``tve()`` covariate again for each of its periods; and then each clause's.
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

_DEFAULT_KNOTS = 2  # early, middle and late


class _Part:
    """The design of one ``tve()`` or of one clause, with the aims that each of its columns is repeated for."""

    def __init__(self, design: Design, aims: list[PredictorTarget]) -> None:
        self.design = design
        self._aims = aims
        self.parameter = aims[0].parameter
        self._constants = [CURE_INTERCEPT] if self.parameter == CURE else []

    def columns(self) -> Iterator[DesignColumn]:
        yield from self._constants
        for term in self.design.main_column_names:
            for number, aim in enumerate(self._aims, start=1):
                yield DesignColumn(add_period_suffix(term, number) if aim.is_period else term, aim)

    def column_factors(self) -> list[tuple[Expression, ...]]:
        """For each of its columns, the factors of its term. The cure's constant has none."""
        return [()] * len(self._constants) + [factors for factors in self.design.column_factors for _ in self._aims]

    def covariates(self, encoded: DesignRows) -> Array:
        """Its columns by rows, from the rows as its design encodes them."""
        constants = np.ones((len(self._constants), len(encoded)))
        return np.vstack([constants, encoded.X.repeat(len(self._aims), axis=0)])

    def columns_of(self, name: str) -> list[int]:
        """The places among its columns of a term's."""
        each = len(self._aims)
        return [
            len(self._constants) + each * place + k
            for place in self.design.find_term_columns(name)
            for k in range(each)
        ]


def _periods(written: ParsedTimeVaryingTerm, place_knots: Callable[..., list[float]]) -> list[PredictorTarget]:
    knots = [knot for knot in place_knots(written.knots, _DEFAULT_KNOTS) if knot > 0]
    if not knots:
        (covariate,) = written.factors
        raise DataError(
            f"The events are too few, or too tied, to place a knot for tve({covariate}). Give it knots=[...]."
        )
    return [PredictorTarget("", start, stop) for start, stop in itertools.pairwise([0.0, *knots, math.inf])]


@np.errstate(invalid="ignore", divide="ignore")  # a constant covariate is refused later
def _main_effects_in_tve(formula: Formula, frame: pd.DataFrame, repeats: Array | None, tve: list[Design]) -> list[str]:
    """Return the factors of interactions whose main effects a ``tve()`` spans, as ``tve(center(x))`` does ``x``'s."""
    inputs = {name for design in tve for name in design.input_columns}
    found = []
    for factor in formula.factors:
        written = main_effect(factor)
        if written.terms[0] in formula.terms or inputs.isdisjoint(factor.variables(frame.columns)):
            continue
        rows = Design(formula.with_only_terms(written), frame, repeats).rows
        changing = np.vstack([design.rows.X for design in tve])
        if (unexplained_shares(rows.X, changing, rows.stratum) < MIN_UNEXPLAINED_SHARE).all():
            found.append(str(factor))
    return found


class MultiPredictorDesign(Design):
    """Its ``term_columns`` are those of the steady predictor alone."""

    def __init__(
        self, formula: Formula, frame: pd.DataFrame, repeats: Array | None, place_knots: Callable[..., list[float]]
    ) -> None:
        tve = [Design(formula.with_only_terms(written), frame, repeats) for written in formula.time_varying_terms]
        super().__init__(formula, frame, repeats, _main_effects_in_tve(formula, frame, repeats, tve))
        self._steady = super().columns
        self._parts = [
            _Part(design, _periods(written, place_knots)) for design, written in zip(tve, formula.time_varying_terms)
        ]
        self._parts += [
            _Part(Design(formula.with_only_terms(written), frame, repeats), [PredictorTarget(written.parameter)])
            for written in formula.ancillary_terms
        ]
        names = [column.name for column in self.columns]
        check_design_size(len(names), len(frame), "".join(names[-1:]))
        self.rows = self._widened(self.rows, [part.design.rows for part in self._parts])

    @property
    def columns(self) -> list[DesignColumn]:
        return [*self._steady, *(column for part in self._parts for column in part.columns())]

    @property
    def column_factors(self) -> list[tuple[Expression, ...]]:
        return [*super().column_factors, *(factors for part in self._parts for factors in part.column_factors())]

    def _widened(self, steady: DesignRows, encoded: list[DesignRows]) -> DesignRows:
        further = [part.covariates(rows) for part, rows in zip(self._parts, encoded)]
        return replace(steady, X=np.vstack([steady.X, *further]))

    def _encode(self, frame: pd.DataFrame) -> DesignRows:
        return self._widened(super()._encode(frame), [part.design._encode(frame) for part in self._parts])

    @property
    def levels(self) -> dict[str, pd.Index]:
        return super().levels | {name: own for part in self._parts for name, own in part.design.levels.items()}

    @property
    def evaluators(self) -> list[ExpressionEvaluator]:
        return [*super().evaluators, *(own for part in self._parts for own in part.design.evaluators)]

    def find_term_columns(self, name: str) -> list[int]:
        """A term's are those in every predictor that has it. A whole block's name, such as ``beta_shape``, will do."""
        columns = self.columns
        for names in ((column.label for column in columns), (column.target.block_name for column in columns)):
            places = [place for place, known in enumerate(names) if known == name and columns[place].term]
            if places:
                return places
        if name.startswith(f"{TVE}("):
            (covariate, *_), _ = parse_expression(name).arguments()
            name = str(covariate)

        places = [place for place, column in enumerate(columns) if column.target.is_period and column.term == name]
        first = len(self._steady)
        with contextlib.suppress(ValueError):
            places += super().find_term_columns(name)
        for part in self._parts:
            with contextlib.suppress(ValueError):
                places += [first + place for place in part.columns_of(name)]
            first += len(list(part.columns()))
        return places or super().find_term_columns(name)
