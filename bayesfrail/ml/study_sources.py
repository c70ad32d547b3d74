"""The simulators that a simulation study draws its data from, and the true values that its fits should recover.

``generate`` holds the arguments of the simulator, ``fit`` the arguments of ``fitfrail`` that the user chose, and
``options`` all the arguments of ``fitfrail``, with defaults filled in.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.data.multi_event_preparation import FormulaArgument, check_recurrent, prepare_formulas
from bayesfrail.distributions.baselines.base import Baseline
from bayesfrail.distributions.baselines.registry import LIFETIME_DISTRIBUTIONS
from bayesfrail.distributions.effects import PH, CovariateEffects, get_effects
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.distributions.frailties.registry import NO_FRAILTY, get_frailty
from bayesfrail.distributions.frozen_lifetime import Lifetime
from bayesfrail.model.baselines import find_baseline
from bayesfrail.model.layout import Role, event_prefix
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.specification.build import specify_model
from bayesfrail.model.specification.options import ModelOptions
from bayesfrail.simulate.gendata import gendata, read_true_parameters
from bayesfrail.simulate.genfrail import genfrail
from bayesfrail.terms.formula import parse_formula

KeywordArguments: TypeAlias = Mapping[str, Any]  # keywords for a simulator or for fitfrail, which check them

_DEFAULT_FRAILTY = "gamma"  # of genfrail, and of fitfrail when there are clusters
_BASELINE_OPTIONS = ("baseline", "effects", "knots")
_PER_EVENT_OPTIONS = (*_BASELINE_OPTIONS, "loadings")
_MODEL_OPTIONS = ("formula", "frailty", "delayed_entry", "subject", "fixed", "loadings")


class StudyDataSource(ABC):
    """A simulator with its arguments."""

    def __init__(self, generate: KeywordArguments) -> None:
        self._generate = dict(generate)

    @abstractmethod
    def simulate(self, rng: np.random.Generator) -> pd.DataFrame:
        """Return one simulated data set."""

    @abstractmethod
    def fit_defaults(self, fit: KeywordArguments) -> KeywordArguments:
        """Return default arguments of ``fitfrail`` that suit the data, given the user's choices in ``fit``."""

    @abstractmethod
    def true_values(self, options: KeywordArguments) -> pd.Series:
        """Return the generating values, under the labels of the fitted parameters that mean the same thing."""


class _GenfrailSource(StudyDataSource):
    def simulate(self, rng: np.random.Generator) -> pd.DataFrame:
        return genfrail(**self._generate, seed=rng)

    @property
    def _covariates(self) -> list[str]:
        return [f"Z{k + 1}" for k in range(np.size(self._generate.get("beta", ())))]

    @property
    def _frailty(self) -> str:
        return self._generate.get("frailty", _DEFAULT_FRAILTY)

    def fit_defaults(self, fit: KeywordArguments) -> KeywordArguments:
        right_side = " + ".join([*self._covariates, "cluster(family)"])
        return {"formula": f"Surv(time, status) ~ {right_side}", "frailty": self._frailty}

    def true_values(self, options: KeywordArguments) -> pd.Series:
        generate = self._generate
        lifetime: Lifetime | None = generate.get("baseline")
        fitted_name, _ = find_baseline(options["baseline"])
        generated_effects = _resolve_effects(
            generate.get("effects"), None if lifetime is None else lifetime._distribution
        )
        shape = None if lifetime is None else lifetime._distribution.time_ratio_power(lifetime._phi)
        factor = _coefficient_factor(shape, generated_effects, options)
        betas = np.atleast_1d(generate.get("beta", ()))
        true_values = {f"beta[{name}]": factor * beta for name, beta in zip(self._covariates, betas)}
        if lifetime is not None and lifetime.name == fitted_name:
            true_values |= lifetime.parameters
        true_values["theta"] = _true_theta(get_frailty(self._frailty), generate.get("theta", np.nan), options)
        return pd.Series(true_values, dtype=float)


class _GendataSource(StudyDataSource):
    """Data from ``gendata``. The design may be a function that makes a new one from a random generator."""

    def __init__(self, generate: KeywordArguments) -> None:
        super().__init__({"baseline": "weibull", **generate})

    def simulate(self, rng: np.random.Generator) -> pd.DataFrame:
        design = self._generate.get("design")
        arguments = self._generate | {"design": design(rng)} if callable(design) else self._generate
        return gendata(**arguments, seed=rng)

    def fit_defaults(self, fit: KeywordArguments) -> KeywordArguments:
        """Return the generating model's options.

        Fitting another baseline drops ``knots``; fitting another formula, baseline or frailty drops ``fixed``.
        """
        defaults = {
            name: self._generate[name] for name in (*_MODEL_OPTIONS, *_BASELINE_OPTIONS) if name in self._generate
        }
        if isinstance(self._generate["formula"], Mapping):
            defaults["recurrent"] = self._generate.get("recurrent") or None
            if "formula" in fit:
                defaults |= self._defaults_for_fitted_events(fit["formula"], defaults)
        if "baseline" in fit:
            defaults.pop("knots", None)
        if fit.keys() & {"formula", "baseline", "frailty"}:
            defaults.pop("fixed", None)
        return defaults

    def _matching_event(self, formula: str) -> str | None:
        """Return the name of the generated event that has the same response as ``formula``, or None."""
        responses = {name: _response(text) for name, text in self._generate["formula"].items()}
        return next((name for name, response in responses.items() if response == _response(formula)), None)

    def _defaults_for_fitted_events(
        self, fitted_formula: FormulaArgument, defaults: KeywordArguments
    ) -> KeywordArguments:
        """Return the defaults that name events, cut down to the events that are fitted."""
        by_event = {name: defaults[name] for name in _PER_EVENT_OPTIONS if isinstance(defaults.get(name), Mapping)}
        if not isinstance(fitted_formula, Mapping):
            single_event_options = {
                name: values.get(self._matching_event(fitted_formula)) for name, values in by_event.items()
            }
            return single_event_options | {"recurrent": None, "loadings": None}
        kept = {
            name: {event: values[event] for event in fitted_formula if event in values}
            for name, values in by_event.items()
        }
        if next(iter(fitted_formula), None) != next(iter(self._generate["formula"])):
            kept["loadings"] = {}  # they are relative to the first event
        recurrent = check_recurrent(defaults["recurrent"], self._generate["formula"])
        return kept | {"recurrent": [event for event in recurrent if event in fitted_formula]}

    def _generating_model(self) -> Model:
        """Return the generating model, specified on one of its data sets."""
        generate: KeywordArguments = {"delayed_entry": False, **self._generate}
        formula = generate["formula"]
        table = self.simulate(np.random.default_rng(0))
        recurrent = generate.get("recurrent") if isinstance(formula, Mapping) else None
        data = prepare_formulas(formula, table, recurrent or None, subject=generate.get("subject"))
        options: KeywordArguments = {name: generate.get(name) for name in ModelOptions.__annotations__}
        return specify_model(data, **options)

    def _has_same_baseline(self, model: Model, options: KeywordArguments) -> bool:
        """Return whether the fits have the generating baseline, knots included.

        A spline's last knot, and any knots that are placed by a count, move with the data and so never match.
        """
        name, _ = find_baseline(options["baseline"])
        knots = model.event.baseline.knots
        same_knots = knots is None or (name != "spline" and np.array_equal(options["knots"], knots))
        return name == model.event.baseline.name and same_knots

    def _event_true_values(self, model: Model, parameters: Parameters, options: KeywordArguments) -> pd.Series:
        """Return one event's true values, from its single-event model and parameters and the options of its fit."""
        layout = model.layout
        baseline = model.event.baseline
        true_values = pd.Series(model.to_reported(parameters).ravel(), layout.labels)
        predictor_map = model.event.predictor_map
        has_one_distribution = baseline.n_strata == 1 and not (predictor_map.baseline_parameters or predictor_map.knots)
        shape = baseline.time_ratio_power(parameters.phi[0]) if has_one_distribution else None
        factor = _coefficient_factor(shape, model.event.effects, options)
        columns = model.event.predictor.columns
        true_values[[column.label for column in columns if not column.target.parameter]] *= factor
        true_values[layout.labels_with_role(Role.GROUP_SDS)] *= abs(factor)
        if not self._has_same_baseline(model, options):
            ancillary_labels = [
                column.label for column in columns if column.target.parameter in predictor_map.baseline_parameters
            ]
            true_values = true_values.drop([*layout.labels_with_role(Role.BASELINE), *ancillary_labels])
        if _period_knots(options["formula"]) != _period_knots(model.data.formula.text):
            true_values = true_values.drop([column.label for column in columns if column.target.is_period])
        true_values = true_values.drop(_other_spline_labels(model, options["formula"]), errors="ignore")
        return true_values.drop(layout.labels_with_role(Role.FRAILTY))

    def true_values(self, options: KeywordArguments) -> pd.Series:
        model = self._generating_model()
        parameters = read_true_parameters(model, self._generate["parameters"])
        true_values = {"theta": _true_theta(model.frailty, parameters.theta.item(), options)}
        formula = options["formula"]
        single_event = (
            self._matching_event(formula) if model.data.has_named_events and isinstance(formula, str) else None
        )
        for event, event_model, event_parameters in zip(
            model.event_names, model.single_event_models, model.split_by_event(parameters)
        ):
            event_options = _event_options(event, options)
            if event_options["baseline"] is not None:
                truth = self._event_true_values(event_model, event_parameters, event_options)
                true_values |= truth.add_prefix("" if event == single_event else event_prefix(event)).to_dict()
        if parameters.loadings is not None:
            first = next(iter(formula)) if isinstance(formula, Mapping) else single_event
            is_same_frailty = model.frailty is fitted_frailty_distribution(options) and first == model.event_names[0]
            if is_same_frailty:
                true_values |= zip(model.layout.labels_with_role(Role.LOADING), parameters.loadings[0])
            else:
                true_values["theta"] = np.nan
        return pd.Series(true_values, dtype=float)


def _response(formula: str) -> dict[str, str]:
    return {role: str(part) for role, part in parse_formula(formula).response.items()}


def _other_spline_labels(model: Model, formula: str | None) -> list[str]:
    """Return the labels of each ``ns()`` that ``formula`` lacks. A spline with other knots has the same labels."""
    fitted = set() if formula is None else set(map(str, parse_formula(formula).covariate_expressions()))
    design = model.data.design
    return [
        column.label
        for column, factors in zip(design.columns, design.column_factors)
        if any(factor.function_name == "ns" and str(factor) not in fitted for factor in factors)
    ]


def _period_knots(formula: str | None) -> object:
    """Return a key that is equal for formulas whose time-varying effects have the same periods.

    Knots that are placed by a count move with the data, so their key equals no other.
    """
    knots = {str(term): term.knots for term in parse_formula(formula).time_varying_terms} if formula else {}
    return knots if all(isinstance(term_knots, tuple) for term_knots in knots.values()) else object()


def _event_options(event: str, options: KeywordArguments) -> KeywordArguments:
    """Return ``options`` with one event's value in place of each mapping by event."""
    by_event = {
        name: options[name].get(event) for name in (*_BASELINE_OPTIONS, "formula") if isinstance(options[name], Mapping)
    }
    return {**options, **by_event}


def choose_data_source(generate: KeywordArguments) -> StudyDataSource:
    """Return a source that calls ``gendata`` if the arguments have a formula, and otherwise ``genfrail``."""
    return _GendataSource(generate) if "formula" in generate else _GenfrailSource(generate)


def fitted_frailty_distribution(options: KeywordArguments) -> Frailty:
    """Return the frailty distribution whose ``theta`` the fits estimate, if they have one."""
    return get_frailty(options["frailty"] or _DEFAULT_FRAILTY)


def _resolve_effects(name: str | None, baseline: Baseline | None) -> CovariateEffects:
    """Return the effects called ``name``, or else the baseline's default: proportional hazards if it is None."""
    if name:
        return get_effects(name)
    return PH if baseline is None else baseline.default_effects


def _coefficient_factor(shape: Array | None, generated: CovariateEffects, options: KeywordArguments) -> float:
    """Return the fitted coefficient that corresponds to a generating coefficient of 1, or NaN if none does.

    Only a Weibull baseline, of the given ``shape``, converts between hazard ratios and time ratios.
    """
    name, _ = find_baseline(options["baseline"])
    fitted = _resolve_effects(options["effects"], LIFETIME_DISTRIBUTIONS.get(name))
    if generated is fitted:
        return 1.0
    return np.nan if shape is None else float(fitted.convert_weibull_coefficients(1.0, shape[0]))


def _true_theta(generated: Frailty, theta: float, options: KeywordArguments) -> float:
    """Return the true ``theta`` of the fitted frailty distribution, or NaN if another distribution was generated.

    Data without a frailty are the exception, since every distribution has a ``theta`` that means none.
    """
    fitted = fitted_frailty_distribution(options)
    if generated is NO_FRAILTY:
        return fitted.null_theta
    return theta if generated is fitted else np.nan
