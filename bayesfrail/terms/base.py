"""What every kind of term in a formula provides.

A ``Term`` adds columns to the design matrix, each with a coefficient. A ``RandomTerm`` adds normal random effects. A
term that is written as a call, such as ``tve(x)``, is one subclass and a line in ``terms.formula.TERM_FUNCTIONS``.

As in formulaic, a *factor* is any expression that a term is made of, categorical or not.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.formula.evaluator import ExpressionEvaluator
from bayesfrail.formula.expressions import Expression
from bayesfrail.formula.operators import Arithmetic
from bayesfrail.io.columns import raise_column_error
from bayesfrail.terms.factors import Grouping
from bayesfrail.terms.precision import LevelPrecision
from bayesfrail.terms.predictor_targets import DesignColumn

INTERCEPT = "1"


@dataclass(frozen=True)
class TrainingData:
    """What a term may learn from.

    Attributes
    ----------
    frame : pandas.DataFrame
        The fitted rows.
    repeats : array, ``(n_rows,)``, optional
        How many times each row occurs.
    stratum : array, ``(n_rows,)``
    arithmetic, has_reference_effects
        As in ``Formula``.
    place_knots : callable
        Takes a count, times or None, and a default count. Returns knots among the times of the events.
    earlier : mapping
        The terms that have been fitted already, each with the result of its ``fit_transform``.
    """

    frame: pd.DataFrame
    repeats: Array | None
    stratum: Array
    arithmetic: Arithmetic
    has_reference_effects: bool
    place_knots: Callable[..., list[float]]
    earlier: Mapping["Term", list[Array]]


def check_finite(name: str, values: Array, index: pd.Index) -> None:
    """Refuse a covariate or an offset, ``(n_rows,)``, that is infinite or undefined in some row."""
    if not np.isfinite(values).all():
        remedy = "Correct or drop those rows, or change the transformation."
        raise_column_error(name, "is infinite or undefined", index, ~np.isfinite(values), remedy)


class Term(ABC):
    """A part of a linear predictor. A ``Formula`` holds it as parsed, and a ``Design`` fits a shallow copy.

    A saved fit holds the formula and the rows, and loading fits the term again.

    Attributes
    ----------
    function_name : str
        The function that the term is written as, if any.
    interaction_remedy : str
        What to write in place of an interaction with that function, which is refused.
    fit_order : int
        Terms are fitted in this order, so that one can leave out what the earlier ones already span. Calls come first,
        then ordinary covariates, and then random terms.
    parameter : str
        The ancillary parameter that the term acts on, if any.
    factors, grouping_factors : tuple of Expression
        The term's covariates, and the expressions that only name groups.
    columns : sequence of DesignColumn
        The term's columns of the design matrix, once it is fitted.
    evaluators : sequence of ExpressionEvaluator
        The evaluator of each of the ``factors``, once it is fitted.
    """

    function_name: ClassVar[str] = ""
    interaction_remedy: ClassVar[str] = ""
    fit_order = 0
    parameter = ""
    grouping_factors: tuple[Expression, ...] = ()
    columns: Sequence[DesignColumn] = ()
    evaluators: Sequence[ExpressionEvaluator] = ()

    def __init__(self, factors: Iterable[Expression]) -> None:
        self.factors = tuple(factors)

    def __str__(self) -> str:
        return f"{self.function_name}({', '.join(map(str, (*self.factors, *self.grouping_factors)))})"

    @classmethod
    def from_call(cls, call: Expression) -> Self:
        """Parse a call of ``function_name``, which by default takes one argument."""
        arguments, named = call.arguments()
        if len(arguments) != 1 or named:
            raise ValueError(f"{cls.function_name}() takes one column and nothing else; got {call.text}.")
        return cls(arguments)

    @abstractmethod
    def fit_transform(self, data: TrainingData) -> list[Array]:
        """Learn from the fitted rows, and return what ``encode`` would for them."""

    @abstractmethod
    def encode(self, frame: pd.DataFrame) -> list[Array]:
        """Return the finite values of each column, ``(n_rows,)``, in the rows of ``frame``."""

    def learned_numbers(self) -> dict[str, list[float]]:
        """Return, by name, what the term has learned besides its evaluators' state. Loading a fit checks them."""
        return {}

    @property
    def levels(self) -> dict[str, pd.Index]:
        """The levels of each categorical factor of the columns, by its name."""
        return {}

    @property
    def column_factors(self) -> list[tuple[Expression, ...]]:
        """The factors that each column is made of."""
        return [self.factors for _ in self.columns]

    def find_columns(self, name: str) -> list[int]:
        """Return the positions among ``columns`` that ``name`` means: one column's, the whole term's, or none."""
        return [k for k, column in enumerate(self.columns) if name in (column.term, str(self))]


class RandomTerm(Term):
    """Normal random effects: one for each level of a grouping and each of ``effects``, by default only an intercept.

    The term adds ``Z b`` to the main predictor. For each of ``effects``, a row of ``Z`` has one entry: the value that
    ``encode`` gives, at the row's level of ``grouping``. The covariance of ``b`` is the Kronecker product of the
    inverse of ``precision``, among the levels, and a matrix among the ``effects``, which is estimated.

    Attributes
    ----------
    grouping : Grouping
        The levels, once the term is fitted. With a ``precision``, they may include some that no fitted row has.
    precision : LevelPrecision, optional
        The precision among the levels. Without one they are independent, with variance 1.
    new_level_variance : float
        The variance, on the same scale, at a level that is not one of the grouping's. An effect there has mean 0, and
        is independent of the others.
    effects : tuple of str
        What each effect multiplies: ``INTERCEPT``, or a covariate's column.
    effect_columns : range
        The effects' positions among those of all the terms.
    event_prefix : str
        In a model of several events, the prefix of the event that the term belongs to.
    has_reference : bool
        Whether the first effect is that of a factor's reference level.
    """

    fit_order = 2
    grouping: Grouping
    precision: LevelPrecision | None = None
    new_level_variance = 1.0
    effects: tuple[str, ...] = (INTERCEPT,)
    effect_columns = range(0)
    event_prefix = ""
    has_reference = False

    def __init__(self, grouping_factors: Iterable[Expression], factors: Iterable[Expression] = ()) -> None:
        super().__init__(factors)
        self.grouping_factors = tuple(grouping_factors)

    def fit_grouping(self, data: TrainingData) -> None:
        """Learn the levels in the fitted rows."""
        self.grouping = Grouping(self.grouping_factors, data.arithmetic, separator=":")
        self.grouping.fit_transform(data.frame, data.repeats)

    def fit_transform(self, data: TrainingData) -> list[Array]:
        self.fit_grouping(data)
        return self.encode(data.frame)

    def encode(self, frame: pd.DataFrame) -> list[Array]:
        """Return what each of ``effects`` multiplies, ``(n_rows,)``, in the rows of ``frame``."""
        return [np.ones(len(frame))]

    def split_uncorrelated(self) -> list[Self]:
        """Return a term for each set of ``effects`` that has a covariance matrix of its own."""
        return [self]

    def numbered_from(self, first_column: int, event_prefix: str = "") -> Self:
        """Return a copy whose ``effect_columns`` begin at ``first_column``."""
        term = copy.copy(self)
        term.effect_columns = range(first_column, first_column + len(self.effects))
        term.event_prefix = event_prefix
        return term

    @property
    def has_intercept(self) -> bool:
        return INTERCEPT in self.effects

    @property
    def n_levels(self) -> int:
        return len(self.grouping.labels)

    @property
    def labels(self) -> list[str]:
        """A label for each effect, such as ``trt|centre``."""
        return [f"{effect}|{self.grouping}" for effect in self.effects]
