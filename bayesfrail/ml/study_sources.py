"""What a simulation study draws its data from, and which true values its fits are to find."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.data.multi_event_preparation import FormulaArgument, check_recurrent, prepare_multi_event
from bayesfrail.data.preparation import prepare_single_event
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.baselines.base import Baseline
from bayesfrail.distributions.baselines.registry import LIFETIME_DISTRIBUTIONS
from bayesfrail.distributions.effects import PH, CovariateEffects, get_effects
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.distributions.frailties.registry import NO_FRAILTY, get_frailty
from bayesfrail.distributions.frozen_lifetime import Lifetime
from bayesfrail.formula.parser import parse_formula
from bayesfrail.model.baselines import find_baseline
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import MultiEventModel
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.specification.build import specify_model
from bayesfrail.model.specification.options import ModelOptions
from bayesfrail.simulate.gendata import gendata, read_true_parameters
from bayesfrail.simulate.genfrail import genfrail

KeywordArguments: TypeAlias = Mapping[str, Any]  # keywords for a simulator or for fitfrail, which check them

_DEFAULT_FRAILTY = "gamma"  # of genfrail, and of fitfrail when there are clusters
_OF_BASELINE = ("baseline", "effects", "knots")
_BY_EVENT = (*_OF_BASELINE, "loadings")
_OF_MODEL = ("formula", "frailty", "delayed_entry", "subject", "fixed", "loadings")


class StudyDataSource(ABC):
    """A simulator with its arguments."""

    def __init__(self, generate: KeywordArguments) -> None:
        self._generate = dict(generate)

    @abstractmethod
    def simulate(self, rng: np.random.Generator) -> pd.DataFrame:
        """One data set."""

    @abstractmethod
    def fit_defaults(self, fit: KeywordArguments) -> KeywordArguments:
        """The arguments of ``fitfrail`` that suit the data, given those that the user has chosen."""

    @abstractmethod
    def true_values(self, options: KeywordArguments) -> pd.Series:
        """The values generated from, under the labels of the fitted parameters that mean the same thing."""


class _FromGenfrail(StudyDataSource):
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
        law: Lifetime | None = generate.get("baseline")
        fitted_name, _ = find_baseline(options["baseline"])
        generated_effects = _effects(generate.get("effects"), None if law is None else law._distribution)
        shape = None if law is None else law._distribution.time_ratio_power(law._phi)
        factor = _coefficient_factor(shape, generated_effects, options)
        betas = np.atleast_1d(generate.get("beta", ()))
        known = {f"beta[{name}]": factor * beta for name, beta in zip(self._covariates, betas)}
        if law is not None and law.name == fitted_name:
            known |= law.parameters
        known["theta"] = _true_theta(get_frailty(self._frailty), generate.get("theta", np.nan), options)
        return pd.Series(known, dtype=float)


class _FromGendata(StudyDataSource):
    """The design may be a function that makes a new one from a generator."""

    def __init__(self, generate: KeywordArguments) -> None:
        super().__init__({"baseline": "weibull", **generate})

    def simulate(self, rng: np.random.Generator) -> pd.DataFrame:
        design = self._generate.get("design")
        arguments = self._generate | {"design": design(rng)} if callable(design) else self._generate
        return gendata(**arguments, seed=rng)

    def fit_defaults(self, fit: KeywordArguments) -> KeywordArguments:
        """Those generated with. Another baseline keeps only the kind of effects, and another model fixes nothing."""
        defaults = {name: self._generate[name] for name in (*_OF_MODEL, *_OF_BASELINE) if name in self._generate}
        if isinstance(self._generate["formula"], Mapping):
            defaults["recurrent"] = self._generate.get("recurrent") or None
            if "formula" in fit:
                defaults |= self._for_events_of(fit["formula"], defaults)
        if "baseline" in fit:
            defaults.pop("knots", None)
        if fit.keys() & {"formula", "baseline", "frailty"}:
            defaults.pop("fixed", None)
        return defaults

    def _event_of(self, formula: str) -> str | None:
        """Among several events generated, the one whose response a single formula has."""
        responses = {name: _response(text) for name, text in self._generate["formula"].items()}
        return next((name for name, response in responses.items() if response == _response(formula)), None)

    def _for_events_of(self, fitted: FormulaArgument, defaults: KeywordArguments) -> KeywordArguments:
        """The defaults that name events, cut down to those that are fitted."""
        by_event = {name: defaults[name] for name in _BY_EVENT if isinstance(defaults.get(name), Mapping)}
        if not isinstance(fitted, Mapping):
            own = {name: given.get(self._event_of(fitted)) for name, given in by_event.items()}
            return own | {"recurrent": None, "loadings": None}
        kept = {name: {event: given[event] for event in fitted if event in given} for name, given in by_event.items()}
        if next(iter(fitted), None) != next(iter(self._generate["formula"])):
            kept["loadings"] = {}  # they are relative to the first event
        recurrent = check_recurrent(defaults["recurrent"], self._generate["formula"])
        return kept | {"recurrent": [event for event in recurrent if event in fitted]}

    def _model(self) -> Model:
        """The one generated from, on one of its data sets."""
        generate: KeywordArguments = {"delayed_entry": False, **self._generate}
        formula = generate["formula"]
        drawn = self.simulate(np.random.default_rng(0))
        subject = generate.get("subject")
        data: SurvivalData
        if isinstance(formula, Mapping):
            data = prepare_multi_event(formula, drawn, generate.get("recurrent") or None, subject=subject)
        else:
            data = prepare_single_event(formula, drawn, subject=subject)
        options: KeywordArguments = {name: generate.get(name) for name in ModelOptions.__annotations__}
        return specify_model(data, **options)

    def _has_same_baseline(self, model: Model, options: KeywordArguments) -> bool:
        """A spline's last knot, and any that are placed by a count, move with the data."""
        name, _ = find_baseline(options["baseline"])
        knots = model.event.baseline.knots
        same_knots = knots is None or (name != "spline" and np.array_equal(options["knots"], knots))
        return name == model.event.baseline.name and same_knots

    def _truth_of_event(self, model: Model, parameters: Parameters, options: KeywordArguments) -> pd.Series:
        """From the model of one event alone, and the options of its fit."""
        layout = model.layout
        baseline = model.event.baseline
        known = pd.Series(model.to_reported(parameters).ravel(), layout.labels)
        routes = model.event.predictor_map
        has_one_law = baseline.n_strata == 1 and not (routes.baseline_parameters or routes.knots)
        shape = baseline.time_ratio_power(parameters.phi[0]) if has_one_law else None
        factor = _coefficient_factor(shape, model.event.effects, options)
        columns = model.event.predictor.columns
        known[[column.label for column in columns if not column.target.parameter]] *= factor
        known[layout.labels_with_role(Role.GROUP_SDS)] *= abs(factor)
        if not self._has_same_baseline(model, options):
            of_shapes = [column.label for column in columns if column.target.parameter in routes.baseline_parameters]
            known = known.drop([*layout.labels_with_role(Role.BASELINE), *of_shapes])
        if _given_knots(options["formula"]) != _given_knots(model.data.formula.text):
            known = known.drop([column.label for column in columns if column.target.is_period])
        return known.drop(layout.labels_with_role(Role.FRAILTY))

    def true_values(self, options: KeywordArguments) -> pd.Series:
        model = self._model()
        parameters = read_true_parameters(model, self._generate["parameters"])
        known = {"theta": _true_theta(model.frailty, parameters.theta.item(), options)}
        formula = options["formula"]
        singled_out = (
            self._event_of(formula) if isinstance(model, MultiEventModel) and isinstance(formula, str) else None
        )
        for prefix, alone, own in zip(
            model.event_prefixes, model.single_event_models, model.split_by_event(parameters)
        ):
            event = prefix.removesuffix("::")
            fitted = _options_for(event, options)
            if fitted["baseline"] is not None:
                truth = self._truth_of_event(alone, own, fitted)
                known |= truth.add_prefix("" if event == singled_out else prefix).to_dict()
        if parameters.loadings is not None and isinstance(model, MultiEventModel):
            first = next(iter(formula)) if isinstance(formula, Mapping) else singled_out
            is_same_frailty = model.frailty is fitted_frailty_distribution(options) and first == model.event_names[0]
            if is_same_frailty:
                known |= zip(model.layout.labels_with_role(Role.LOADING), parameters.loadings[0])
            else:
                known["theta"] = np.nan
        return pd.Series(known, dtype=float)


def _response(formula: str) -> dict[str, str]:
    return {role: str(part) for role, part in parse_formula(formula).response.items()}


def _given_knots(formula: str | None) -> object:
    """Equal for formulas whose changing effects have the same periods. Counted knots move with the data."""
    knots = {str(change.terms): change.knots for change in parse_formula(formula).time_varying_terms} if formula else {}
    return knots if all(isinstance(own, tuple) for own in knots.values()) else object()


def _options_for(event: str, options: KeywordArguments) -> KeywordArguments:
    """With one event's own in the place of those that are given by event."""
    by_event = {
        name: options[name].get(event) for name in (*_OF_BASELINE, "formula") if isinstance(options[name], Mapping)
    }
    return {**options, **by_event}


def choose_data_source(generate: KeywordArguments) -> StudyDataSource:
    """``gendata`` if the arguments have a formula, and otherwise ``genfrail``."""
    return _FromGendata(generate) if "formula" in generate else _FromGenfrail(generate)


def fitted_frailty_distribution(options: KeywordArguments) -> Frailty:
    """The law whose ``theta`` the fits estimate, if they have one."""
    return get_frailty(options["frailty"] or _DEFAULT_FRAILTY)


def _effects(name: str | None, law: Baseline | None) -> CovariateEffects:
    """The effects that were asked for, or else the baseline's default. Any but a named law has proportional hazards."""
    if name:
        return get_effects(name)
    return PH if law is None else law.default_effects


def _coefficient_factor(shape: Array | None, generated: CovariateEffects, options: KeywordArguments) -> float:
    """The fitted coefficient that equals a generating one of 1. Only a Weibull law has both kinds of effect at once."""
    name, _ = find_baseline(options["baseline"])
    fitted = _effects(options["effects"], LIFETIME_DISTRIBUTIONS.get(name))
    if generated is fitted:
        return 1.0
    return np.nan if shape is None else float(fitted.convert_weibull_coefficients(1.0, shape[0]))


def _true_theta(generated: Frailty, theta: float, options: KeywordArguments) -> float:
    """Every frailty law has a ``theta`` that means no frailty. Otherwise one law's ``theta`` is not another's."""
    fitted = fitted_frailty_distribution(options)
    if generated is NO_FRAILTY:
        return fitted.null_theta
    return theta if generated is fitted else np.nan
