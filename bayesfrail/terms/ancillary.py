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
from bayesfrail.formula.evaluator import Evaluator
from bayesfrail.formula.expressions import Expression, expression
from bayesfrail.formula.extensions import CURE, TVE
from bayesfrail.formula.parser import Formula, WrittenChange, main_effect
from bayesfrail.limits import check_design
from bayesfrail.terms.design import Design, Rows
from bayesfrail.terms.predictor_targets import CURE_CONSTANT, Aim, Column, in_period
from bayesfrail.terms.rank import UNEXPLAINED, unexplained_shares

_DEFAULT_KNOTS = 2  # early, middle and late


class _Part:
    """The design of one ``tve()`` or of one clause, with the aims that each of its columns is repeated for."""

    def __init__(self, design: Design, aims: list[Aim]) -> None:
        self.design = design
        self._aims = aims
        self.parameter = aims[0].parameter
        self._constants = [CURE_CONSTANT] if self.parameter == CURE else []

    def columns(self) -> Iterator[Column]:
        yield from self._constants
        for term in self.design.names:
            for number, aim in enumerate(self._aims, start=1):
                yield Column(in_period(term, number) if aim.is_period else term, aim)

    def column_factors(self) -> list[tuple[Expression, ...]]:
        """For each of its columns, the factors of its term. The cure's constant has none."""
        return [()] * len(self._constants) + [factors for factors in self.design.column_factors for _ in self._aims]

    def covariates(self, encoded: Rows) -> Array:
        """Its columns by rows, from the rows as its design encodes them."""
        constants = np.ones((len(self._constants), len(encoded)))
        return np.vstack([constants, encoded.X.repeat(len(self._aims), axis=0)])

    def columns_of(self, name: str) -> list[int]:
        """The places among its columns of a term's."""
        each = len(self._aims)
        return [len(self._constants) + each * place + k for place in self.design.columns_of(name) for k in range(each)]


def _periods(written: WrittenChange, place_knots: Callable[..., list[float]]) -> list[Aim]:
    knots = [knot for knot in place_knots(written.knots, _DEFAULT_KNOTS) if knot > 0]
    if not knots:
        (covariate,) = written.factors
        raise DataError(
            f"The events are too few, or too tied, to place a knot for tve({covariate}). Give it knots=[...]."
        )
    return [Aim("", start, stop) for start, stop in itertools.pairwise([0.0, *knots, math.inf])]


@np.errstate(invalid="ignore", divide="ignore")  # a constant covariate is refused later
def _main_effects_in_tve(formula: Formula, frame: pd.DataFrame, repeats: Array | None, tve: list[Design]) -> list[str]:
    """Return the factors of interactions whose main effects a ``tve()`` spans, as ``tve(center(x))`` does ``x``'s."""
    inputs = {name for design in tve for name in design.inputs}
    found = []
    for factor in formula.factors:
        written = main_effect(factor)
        if written.terms[0] in formula.terms or inputs.isdisjoint(factor.variables(frame.columns)):
            continue
        rows = Design(formula.of_terms(written), frame, repeats).rows
        changing = np.vstack([design.rows.X for design in tve])
        if (unexplained_shares(rows.X, changing, rows.stratum) < UNEXPLAINED).all():
            found.append(str(factor))
    return found


class WideDesign(Design):
    """Its ``term_columns`` are those of the steady predictor alone."""

    def __init__(
        self, formula: Formula, frame: pd.DataFrame, repeats: Array | None, place_knots: Callable[..., list[float]]
    ) -> None:
        tve = [Design(formula.of_terms(written), frame, repeats) for written in formula.changes]
        super().__init__(formula, frame, repeats, _main_effects_in_tve(formula, frame, repeats, tve))
        self._steady = super().columns
        self._parts = [_Part(design, _periods(written, place_knots)) for design, written in zip(tve, formula.changes)]
        self._parts += [
            _Part(Design(formula.of_terms(written), frame, repeats), [Aim(written.parameter)])
            for written in formula.sides
        ]
        names = [column.name for column in self.columns]
        check_design(len(names), len(frame), "".join(names[-1:]))
        self.rows = self._widened(self.rows, [part.design.rows for part in self._parts])

    @property
    def columns(self) -> list[Column]:
        return [*self._steady, *(column for part in self._parts for column in part.columns())]

    @property
    def column_factors(self) -> list[tuple[Expression, ...]]:
        return [*super().column_factors, *(factors for part in self._parts for factors in part.column_factors())]

    def _widened(self, steady: Rows, encoded: list[Rows]) -> Rows:
        further = [part.covariates(rows) for part, rows in zip(self._parts, encoded)]
        return replace(steady, X=np.vstack([steady.X, *further]))

    def _encode(self, frame: pd.DataFrame) -> Rows:
        return self._widened(super()._encode(frame), [part.design._encode(frame) for part in self._parts])

    @property
    def levels(self) -> dict[str, pd.Index]:
        return super().levels | {name: own for part in self._parts for name, own in part.design.levels.items()}

    @property
    def evaluators(self) -> list[Evaluator]:
        return [*super().evaluators, *(own for part in self._parts for own in part.design.evaluators)]

    def columns_of(self, name: str) -> list[int]:
        """A term's are those in every predictor that has it. A whole block's name, such as ``beta_shape``, will do."""
        columns = self.columns
        for names in ((column.label for column in columns), (column.aim.block for column in columns)):
            places = [place for place, known in enumerate(names) if known == name and columns[place].term]
            if places:
                return places
        if name.startswith(f"{TVE}("):
            (covariate, *_), _ = expression(name).arguments()
            name = str(covariate)

        places = [place for place, column in enumerate(columns) if column.aim.is_period and column.term == name]
        first = len(self._steady)
        with contextlib.suppress(ValueError):
            places += super().columns_of(name)
        for part in self._parts:
            with contextlib.suppress(ValueError):
                places += [first + place for place in part.columns_of(name)]
            first += len(list(part.columns()))
        return places or super().columns_of(name)
