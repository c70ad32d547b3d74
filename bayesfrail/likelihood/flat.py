"""A model's parts under flat names, for the modules that do not yet ask the parts themselves."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.design import Rows
from bayesfrail.laws.baseline import Baseline
from bayesfrail.laws.effects import Shift
from bayesfrail.likelihood.baselines import FlexibleBaseline, ParametricBaseline
from bayesfrail.likelihood.layout import Role
from bayesfrail.likelihood.parameters import Parameters

if TYPE_CHECKING:
    from bayesfrail.likelihood.model import Model


@dataclass(frozen=True)
class Scale:
    centre: list[float]  # of each covariate, and last of the offset
    log_unit: float
    spread: float
    knots: list[float] | None  # with the end of follow-up last


class Flat:
    @property
    def _whole(self) -> "Model":
        return cast("Model", self)

    baseline_name = property(lambda self: self.event.baseline.name)
    effects = property(lambda self: self.event.effects.name)
    parametric = property(lambda self: isinstance(self.event.baseline, ParametricBaseline))
    aft = property(lambda self: self.event.effects.moves_clock)
    has_frailty = property(lambda self: bool(self.frailty.parameters))
    terms = property(lambda self: self.event.predictor.terms)
    strata = property(lambda self: self.event.baseline.n_strata)
    labels = property(lambda self: self.layout.labels)

    @property
    def baseline(self) -> Baseline:
        return self._whole.event.parametric_baseline.law

    @property
    def scale(self) -> Scale:
        baseline = self._whole.event.baseline
        predictor = self._whole.event.predictor
        knots = [*baseline.knots, baseline.end] if isinstance(baseline, FlexibleBaseline) else None
        return Scale([*predictor.centre.tolist(), predictor.offset_centre], *baseline.scale, knots)

    def in_strata(self, name: str) -> list[str]:
        data = self._whole.data
        if not data.formula.strata:
            return [name]
        return [f"{name[:-1]}, {s}]" if name.endswith("]") else f"{name}[{s}]" for s in data.design.strata]

    def centred_rows(self, rows: Rows) -> tuple[Array, Array]:
        predictor = self._whole.event.predictor
        return predictor.covariates(rows), predictor.offset(rows)

    def predictor(self, beta: Array, rows: Rows) -> Array:
        return self._whole.event.predictor(beta, rows)

    def shifts(self, at_centre: Any, log_unit: Any = None) -> Shift:
        return self._whole.event.effects.shift(-at_centre, self.scale.log_unit if log_unit is None else log_unit)

    def ordered(self, parameters: Parameters) -> Array:
        return self._whole.linked(parameters)

    def linked_baseline(self, parameters: Parameters) -> Array:
        return self.ordered(parameters)[:, np.flatnonzero(self._whole.layout.mask(Role.BASELINE))]

    def with_fields(self, **changes: Any) -> "Model":
        return self._whole.with_data(replace(self._whole.data, **changes))
