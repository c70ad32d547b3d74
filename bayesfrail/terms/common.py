"""Ordinary covariates and their interactions, as in ``age + sex * log(dose)``, whose effects are common to all rows."""

import math
import warnings
from collections.abc import Collection

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from bayesfrail._types import Array
from bayesfrail.errors import DataError
from bayesfrail.formula.expressions import Expression
from bayesfrail.formula.operators import ExpressionValue
from bayesfrail.formula.parser import ParsedTerms, Product, main_effect, parse_term_factors, required_columns
from bayesfrail.formula.splines import short_labels
from bayesfrail.limits import check_design_size
from bayesfrail.terms.base import Term, TrainingData, check_finite
from bayesfrail.terms.factors import CovariateEncoder, Grouping, is_numeric
from bayesfrail.terms.predictor_targets import DesignColumn
from bayesfrail.terms.rank import MIN_UNEXPLAINED_SHARE, unexplained_shares


class CommonTerms(Term):
    """A sum of products of factors. They are encoded together, since each one's contrasts depend on the others.

    Attributes
    ----------
    products : tuple of Product
    encoders : dict
        The ``CovariateEncoder`` of each factor, by its name.
    column_names : list of str
    product_columns : dict
        For each product, as the set of its factors' names, its positions among ``column_names``.
    """

    fit_order = 1

    def __init__(self, parsed: ParsedTerms) -> None:
        super().__init__(part for part in parsed.factors if part.function_name != "strata")
        self.products = parsed.products
        self._strata_factors = [part for part in parsed.factors if part.function_name == "strata"]

    def __str__(self) -> str:
        return " + ".join(map(str, self.products))

    def fit_transform(self, data: TrainingData) -> list[Array]:
        frame = data.frame
        self.encoders = {str(part): CovariateEncoder(part, data.arithmetic) for part in self.factors}
        self.evaluators = [encoder.evaluator for encoder in self.encoders.values()]
        self._strata = {str(part): Grouping(part.arguments()[0], data.arithmetic) for part in self._strata_factors}
        values = {name: encoder.fit_transform(frame, data.repeats) for name, encoder in self.encoders.items()}
        for name, grouping in self._strata.items():
            values[name] = grouping.as_factor(grouping.fit_transform(frame, data.repeats))
        self._check_size(len(frame))

        self._spec: formulaic.ModelSpec | None = None  # plain columns of numbers need none
        if all(len(product.factors) == 1 for product in self.products) and all(map(is_numeric, values.values())):
            self.column_names = [product.factors[0].expr for product in self.products]
            self.product_columns = {frozenset([name]): [k] for k, name in enumerate(self.column_names)}
            matrix = None
        else:
            matrix = _model_matrix(self._new_spec(self._spanned_factors(data)), values, len(frame))
            self._adopt_spec(matrix.model_spec, len(frame))
        self.columns = list(map(DesignColumn, self.column_names))
        return self._checked_columns(values, matrix, frame.index)

    def encode(self, frame: pd.DataFrame) -> list[Array]:
        values = {name: encoder(frame) for name, encoder in self.encoders.items()}
        for name, grouping in self._strata.items():
            values[name] = grouping.as_factor(grouping.find_known_codes(frame))
        matrix = None if self._spec is None else _model_matrix(self._spec, values, len(frame))
        return self._checked_columns(values, matrix, frame.index)

    def _checked_columns(
        self, values: dict[str, ExpressionValue], matrix: formulaic.ModelMatrix | None, index: pd.Index
    ) -> list[Array]:
        """Return the columns from formulaic's matrix or, without one, from the factors' own values."""
        if matrix is None:
            encoded = [np.asarray(values[name], float) for name in self.column_names]
        else:
            by_column = np.asarray(matrix, float).T
            encoded = [by_column[k] for k in self._kept_columns]
        for name, column in zip(self.column_names, encoded):
            check_finite(name, column, index)
        return encoded

    def _check_size(self, n_rows: int) -> None:
        widths = {name: encoder.n_columns for name, encoder in self.encoders.items()}
        widths |= {name: max(len(grouping.labels) - 1, 1) for name, grouping in self._strata.items()}
        sizes = {str(product): math.prod(widths.get(f.expr, 1) for f in product.factors) for product in self.products}
        check_design_size(sum(sizes.values()), n_rows, max(sizes, key=sizes.__getitem__, default=""))

    @np.errstate(invalid="ignore", divide="ignore")  # a constant covariate is refused later
    def _spanned_factors(self, data: TrainingData) -> list[str]:
        """Return the interacting factors whose main effects earlier terms span, as ``tve(center(x))`` spans ``x``."""
        earlier = {term: X for term, X in data.earlier.items() if term.parameter == self.parameter}
        inputs = set(required_columns([part for term in earlier for part in term.factors], data.frame.columns))
        spanning = [x for term, X in earlier.items() for column, x in zip(term.columns, X) if not column.target.start]
        one_stratum = np.zeros(len(data.frame), np.int64)
        spanned = []
        for factor in self.factors:
            alone = main_effect(factor)
            if alone.products[0] in self.products or inputs.isdisjoint(factor.variables(data.frame.columns)):
                continue
            X = np.array(CommonTerms(alone).fit_transform(data))
            if (unexplained_shares(X, np.array(spanning), one_stratum) < MIN_UNEXPLAINED_SHARE).all():
                spanned.append(str(factor))
        return spanned

    def _new_spec(self, spanned: Collection[str]) -> formulaic.ModelSpec:
        """Return formulaic's specification of the products, preceded by those that the model has elsewhere.

        The baselines hold the intercept and each stratum's level, and other terms the main effects of the ``spanned``
        factors. The contrasts must be chosen knowing that.
        """
        implied = [[factor for factor in product.factors if factor.expr in self._strata] for product in self.products]
        implied += [[factor] for product in self.products for factor in product.factors if factor.expr in spanned]
        implied_products = dict.fromkeys(Product(factors) for factors in implied if factors)
        products = [*formulaic.Formula("1"), *implied_products, *self.products]
        return formulaic.ModelSpec(formulaic.SimpleFormula(products), na_action="ignore", output="numpy")

    def _adopt_spec(self, spec: formulaic.ModelSpec, n_rows: int) -> None:
        """Keep formulaic's fitted specification, and note which of its columns belong to ``products``."""
        self._spec = spec
        self._kept_columns: list[int] = []
        self.product_columns = {}
        for product, positions in spec.term_indices.items():
            if product in self.products:
                first = len(self._kept_columns)
                factors = frozenset(factor.expr for factor in product.factors)
                self.product_columns[factors] = list(range(first, first + len(positions)))
                self._kept_columns += positions
        # Programs and saved files rely on the full labels of formulaic's own splines, so only ns() is shortened here.
        shortened = {"ns"} & {factor.function_name for factor in self.factors}
        self.column_names = [spec.column_names[k] for k in self._kept_columns]
        self.column_names = list(map(short_labels(self.column_names, shortened).__getitem__, self.column_names))
        check_design_size(len(self.column_names), n_rows, self.column_names[-1])

    @property
    def levels(self) -> dict[str, pd.Index]:
        return {name: encoder.levels for name, encoder in self.encoders.items() if encoder.levels is not None}

    @property
    def column_factors(self) -> list[tuple[Expression, ...]]:
        expressions = {str(part): part for part in (*self.factors, *self._strata_factors)}
        factors_by_column: dict[int, tuple[Expression, ...]] = {}
        for product in self.products:
            names = [factor.expr for factor in product.factors]
            factors = tuple(expressions[name] for name in names if name in expressions)  # a factor may be a number
            factors_by_column |= dict.fromkeys(self.product_columns[frozenset(names)], factors)
        return [factors_by_column[k] for k in range(len(self.column_names))]

    def find_columns(self, name: str) -> list[int]:
        for k, known in enumerate(self.column_names):
            if name in (known, f"beta[{known}]"):
                return [k]
        for factors in (frozenset([name]), parse_term_factors(name)):
            if factors in self.product_columns:
                return self.product_columns[factors]
        # A column of the data also names the products that are made of it alone, as `stage` does C(stage).
        matching = [text for text, encoder in self.encoders.items() if encoder.evaluator.variables == [name]]
        return [k for text in matching for k in self.product_columns.get(frozenset([text]), [])]


def _model_matrix(spec: formulaic.ModelSpec, values: dict[str, ExpressionValue], n_rows: int) -> formulaic.ModelMatrix:
    """Return formulaic's ``(n_rows, n_columns)`` matrix, given each factor's values."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(pd.DataFrame(index=range(n_rows)), context=values)
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        raise DataError(f"Cannot work out the covariates: {error}") from error
