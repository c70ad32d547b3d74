"""``PooledFit``, the result of ``pool``: what it shares between maximum likelihood and Bayesian fits.

A result is pooled in one of two ways. A ratio is evaluated under the parameter sets of every fit in turn, through
``Hazard.imputations``, and one ``IntervalMethod`` reduces them all. Anything that takes the fitted rows is asked of
each fit, and ``pool_results`` joins the tables.
"""

from __future__ import annotations

import copy
import functools
import inspect
import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Generic, NoReturn, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from bayesfrail.model.group_effects import GroupParameters
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.fit import Fit
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.imputations.rubin import RubinsRules
from bayesfrail.results.imputations.tables import pool_results
from bayesfrail.results.integration import discounted_length
from bayesfrail.results.output import DEFAULT_OUTPUT, OutputOptions, TableOrDraws
from bayesfrail.results.predict.requests import ConditionalOption, is_column_name
from bayesfrail.results.standardize.contrasts import StandardizedContrast
from bayesfrail.results.standardize.population import Population
from bayesfrail.results.uncertainty import IntervalMethod, UnreducedDraws

if TYPE_CHECKING:
    from bayesfrail.results.saving.contents import SavedFit

_Member = TypeVar("_Member", bound=Fit)
_Method = TypeVar("_Method", bound=Callable[..., Any])

_REMEDY = "Use the fit of each imputed data set, pooled.fits[k], and see how much the results vary."


def _pooled_by_label(method: _Method, kind: str | None = None) -> _Method:
    """Return a method that calls ``method`` of each fit, and pools the rows of the results that have the same labels.

    ``kind`` chooses the scale on which to pool. By default it is the method's own argument ``kind``.
    """
    signature = inspect.signature(method)

    @functools.wraps(method)
    def pooled(self: PooledFit[Fit], *args: Any, **kwargs: Any) -> TableOrDraws:
        bound = signature.bind(self, *args, **kwargs)
        bound.apply_defaults()
        _, *given = bound.arguments.items()
        arguments = dict(given)
        options = OutputOptions(*(arguments[name] for name in ("interval", "point", "draws", "seed")))
        interval_method = self._pooled_interval_method(options)
        results = [
            getattr(fit, method.__name__)(**arguments | vars(own)) for fit, own in self._fits_for_tables(options)
        ]
        hazard = self.fits[0]._point_hazard
        result = pool_results(results, interval_method, hazard, kind or arguments["kind"], arguments["level"])
        if arguments.get("kind") == "rmst" and isinstance(interval_method, RubinsRules):
            start = 0.0 if is_column_name(arguments["start"]) else float(arguments["start"] or 0)
            result["upper"] = np.minimum(
                result["upper"], discounted_length(result["time"] - start, arguments["discount"])
            )
        return result

    return cast(_Method, pooled)


def _stack(parameters: Sequence[Parameters]) -> Parameters:
    """Return the parameter sets of each fit in turn. Each ``phi`` stays that of its own fit's average subject."""

    def joined(name: str) -> Any:
        parts = [getattr(one, name) for one in parameters]
        if isinstance(parts[0], GroupParameters):
            return GroupParameters(*map(np.concatenate, zip(*parts)))
        return None if parts[0] is None else np.concatenate(parts)

    return Parameters(*map(joined, Parameters.__dataclass_fields__))


class _Populations(Population):
    """The population of each imputed data set."""

    def __init__(self, each: list[Population]) -> None:
        self.each = each


class _PooledContrast(StandardizedContrast):
    """A standardised contrast that is computed in each imputed data set, and then pooled."""

    def __init__(self, each: list[StandardizedContrast], method: IntervalMethod) -> None:
        vars(self).update(vars(each[0]))
        self._each = each
        self._method = method

    def end_of_follow_up(self) -> float:
        return min(contrast.end_of_follow_up() for contrast in self._each)

    def results_by_value(self, times: ArrayLike, level: float) -> list[TableOrDraws]:
        by_value = zip(*(contrast.results_by_value(times, level) for contrast in self._each))
        return [pool_results(results, self._method, self.hazard, self.scale, level) for results in by_value]


class PooledFit(Fit, Generic[_Member]):
    """The fits of several imputed data sets as one, as ``pool`` returns them.

    It has the summary, ratios, effects, table, predictions, contrasts and plots of its kind of fit, and can be saved.
    By maximum likelihood it also has ``coefficients``, ``vcov`` and ``wald_test``. A Bayesian one has ``idata``, in
    which each fit's chains are further chains.

    What has no pooled meaning raises an error: likelihoods and comparisons, residuals, validation and forecasts. Call
    those on each of ``fits``.

    Attributes
    ----------
    fits : tuple of MLFit or of BayesFit
        The fit of each imputed data set, with their knots, centres and levels in common.
    converged : bool
        Whether every one of ``fits`` converged.
    message : str
        Which did not, and why.
    n_obs, n_events, n_clusters, n_dropped, formula, baseline, frailty, effects, fixed, knots, recurrent
        As in each of ``fits``.
    """

    _method_for_draws = UnreducedDraws

    def __init__(self, fits: Sequence[_Member]) -> None:
        failed = [k for k, fit in enumerate(fits) if not fit.converged]
        message = f"That is so of fits {failed}. In fits[{failed[0]}]: {fits[failed[0]].message}" if failed else ""
        super().__init__(fits[0]._model, message)
        self.fits = tuple(fits)

    if not TYPE_CHECKING:  # to a type checker, this would make every name an attribute

        def __getattr__(self, name: str) -> NoReturn:
            if not name.startswith("_") and name in dir(vars(self).get("fits", [None])[0]):
                raise AttributeError(f"A pooled fit has no {name}. {_REMEDY}")
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    predict = _pooled_by_label(Fit.predict)
    residual_life = _pooled_by_label(Fit.residual_life, "residual_life")
    adjusted_survival = _pooled_by_label(Fit.adjusted_survival, "survival")
    baseline_cumhaz = _pooled_by_label(Fit.baseline_cumhaz, "cumhaz")
    frailties = _pooled_by_label(Fit.frailties, "frailty")
    group_effects = _pooled_by_label(Fit.group_effects, "group_effect")

    @property
    def _balanced_fits(self) -> Sequence[_Member]:
        """The ``fits`` with equal weight: Bayesian ones are thinned to the same numbers of chains and draws."""
        return self.fits

    @abstractmethod
    def _summarising_method(self, options: OutputOptions, n_sets: Sequence[int]) -> IntervalMethod:
        """Return the method that makes an estimate and an interval from ``n_sets[k]`` parameter sets of each fit k."""

    def _fits_with_options(self, options: OutputOptions) -> list[tuple[_Member, OutputOptions]]:
        """Return each fit with the options to call it with: its share of any draws, and a seed of its own."""
        m = len(self.fits)
        draws = options.draws if options.n_draws is None else max(math.ceil(options.n_draws / m), 2)
        seeds = np.random.default_rng(options.seed).integers(2**63, size=m).tolist()
        return [(fit, replace(options, draws=draws, seed=seed)) for fit, seed in zip(self._balanced_fits, seeds)]

    def _fits_for_tables(self, options: OutputOptions) -> list[tuple[_Member, OutputOptions]]:
        """Return each fit and its options, set up to give the tables or draws that ``pool_results`` takes."""
        return self._fits_with_options(options)

    def _pooled_interval_method(self, options: OutputOptions, n_sets: Sequence[int] = ()) -> IntervalMethod:
        """Return the method that summarises the fits' values together or, under ``draws=``, labels them as chains."""
        if not options.draws:
            return self._summarising_method(options, n_sets)
        (first, own), *_ = self._fits_with_options(options)
        coords = cast(UnreducedDraws, first._interval_method_for(own)).coords
        return self._method_for_draws({**coords, "chain": range(len(self.fits) * len(coords["chain"]))})

    def _parameters_for(self, options: OutputOptions) -> tuple[Parameters, IntervalMethod]:
        each = [fit._parameters_for(own)[0] for fit, own in self._fits_with_options(options)]
        return _stack(each), self._pooled_interval_method(options, list(map(len, each)))

    def _parameters_for_intervals(self) -> tuple[Parameters, IntervalMethod]:
        return self._parameters_for(DEFAULT_OUTPUT)

    def _join_hazards(self, each: list[Hazard], options: OutputOptions) -> Hazard:
        """Return a hazard that has ``each`` as its imputations, as have the hazards of its single events."""
        hazard = each[0].with_interval_method(
            self._pooled_interval_method(options, [len(one.parameters) for one in each])
        )
        for name in self._model.event_names:
            singles = tuple(one.single_event_hazard(name or None) for one in each)
            hazard.single_event_hazard(name or None).imputations = singles
        hazard.imputations = tuple(each)
        return hazard

    def _hazard_for(self, options: OutputOptions, conditional: bool = False, over_spans: bool = False) -> Hazard:
        each = [fit._hazard_for(own, conditional, over_spans) for fit, own in self._fits_with_options(options)]
        return self._join_hazards(each, options)

    @property
    def _hazard(self) -> Hazard:
        return self._hazard_for(DEFAULT_OUTPUT)

    def _ratio_hazard(self, options: OutputOptions, compared: Collection[object] | None = None) -> Hazard:
        each = [fit._ratio_hazard(own, compared) for fit, own in self._fits_with_options(options)]
        return self._join_hazards(each, options)

    def _condition_on_history(
        self, history: Any, newdata: Any, conditional: ConditionalOption, options: OutputOptions, over_spans: bool
    ) -> tuple[Hazard, Any, ConditionalOption]:
        each = [
            fit._condition_on_history(history, newdata, conditional, own, over_spans)
            for fit, own in self._fits_for_tables(options)
        ]
        first, newdata, conditional = each[0]
        hazard = copy.copy(first)
        hazard.interval_method = self._pooled_interval_method(options)
        hazard.imputations = tuple(own for own, _, _ in each)
        return hazard, newdata, conditional

    def _prediction_hazard(
        self, conditional: ConditionalOption, options: OutputOptions = DEFAULT_OUTPUT, over_spans: bool = False
    ) -> Hazard:
        return self._condition_on_history(None, None, conditional, options, over_spans)[0]

    def _population(self, newdata: Any, weights: Any, by: str | None) -> Population:
        return _Populations([fit._population(newdata, weights, by) for fit in self.fits])

    def _contrast(self, population: Population, by: str, values: ArrayLike | None, *arguments: Any) -> _PooledContrast:
        kind, scale, event, discount, options = arguments
        each = [
            fit._contrast(subjects, by, values, kind, scale, event, discount, own)
            for (fit, own), subjects in zip(self._fits_for_tables(options), cast(_Populations, population).each)
        ]
        if any(one.values != each[0].values for one in each):  # a number's default values, some of them imputed
            return self._contrast(population, by, np.unique(np.concatenate([one.values for one in each])), *arguments)
        return _PooledContrast(each, self._pooled_interval_method(options))

    def _warn_of_few_imputations(self) -> None:
        """Warn if the intervals are too narrow for want of imputations. Rubin's rules allow for their number."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(f"This needs one data set and its fit, and has no meaning for a pooled fit. {_REMEDY}")

    _hazard_under_draws = _parameter_draws = _interval_method_for = _refuse
    _comparison_criterion = _influence = _single_event_model = _refuse

    @property
    def _point_hazard(self) -> Hazard:
        self._refuse()

    def _title(self) -> str:
        return f"{self.fits[0]._title()}, pooled over {len(self.fits)} imputed data sets"

    def _file_contents(self) -> list[SavedFit]:
        return [cast("SavedFit", fit._file_contents()) for fit in self.fits]
