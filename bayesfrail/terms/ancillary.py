"""The clause after a ``;`` that puts covariates on an ancillary parameter, as in ``; shape ~ x`` or ``; cure ~ x``."""

from collections.abc import Collection
from typing import Self

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.formula import pitfalls
from bayesfrail.formula.expressions import Expression
from bayesfrail.formula.extensions import CURE, AncillaryClause, strip_group_terms
from bayesfrail.formula.parser import ParsedTerms, calls_any, parse_products
from bayesfrail.terms.base import TrainingData
from bayesfrail.terms.common import CommonTerms
from bayesfrail.terms.predictor_targets import CURE_INTERCEPT, DesignColumn, PredictorTarget


class AncillaryTerms(CommonTerms):
    """The covariates of one parameter. The cure's begin with an intercept; a baseline's parameter is its own."""

    def __init__(self, parsed: ParsedTerms, parameter: str) -> None:
        super().__init__(parsed)
        self.parameter = parameter
        self._intercepts = [CURE_INTERCEPT] if parameter == CURE else []

    @classmethod
    def from_clause(cls, clause: AncillaryClause, text: str, reserved: Collection[str]) -> Self:
        """Parse a clause of the formula ``text``. The ``reserved`` functions make no ordinary covariate."""
        right = strip_group_terms(clause.right_side)
        products = parse_products(right, text)
        parsed = ParsedTerms.from_products(products)
        has_forbidden = right != clause.right_side or pitfalls.has_dot(right) or calls_any(parsed.factors, reserved)
        if len(parsed.products) == len(products) or has_forbidden:
            raise ValueError(
                f"'{clause.parameter} ~' takes 1 or covariates by name, and keeps its intercept. Write any cluster(), "
                "strata(), offset(), tve() or group term before the first ';'."
            )
        return cls(parsed, clause.parameter)

    def fit_transform(self, data: TrainingData) -> list[Array]:
        encoded = super().fit_transform(data)
        target = PredictorTarget(self.parameter)
        self.columns = [*self._intercepts, *(DesignColumn(name, target) for name in self.column_names)]
        return [np.ones(len(data.frame)) for _ in self._intercepts] + encoded

    def encode(self, frame: pd.DataFrame) -> list[Array]:
        return [np.ones(len(frame)) for _ in self._intercepts] + super().encode(frame)

    @property
    def column_factors(self) -> list[tuple[Expression, ...]]:
        return [*(() for _ in self._intercepts), *super().column_factors]

    def find_columns(self, name: str) -> list[int]:
        return [len(self._intercepts) + k for k in super().find_columns(name)]
