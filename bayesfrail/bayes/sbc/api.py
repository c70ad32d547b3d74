"""Simulation-based calibration: draw from the prior, simulate, refit, and rank the truth among the draws."""

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypedDict
from uuid import UUID, uuid4

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from bayesfrail._runtime.parallel import run_replicates
from bayesfrail._types import Array, EffectsName, Seed, TableLike
from bayesfrail.bayes.api import refuse_formula_options, specify_parametric_model
from bayesfrail.bayes.model.priors.model_priors import GivenPriors, Priors
from bayesfrail.bayes.sampling import options as sampler_options
from bayesfrail.bayes.sampling.importance import scope
from bayesfrail.bayes.sampling.nuts import SamplerSettings
from bayesfrail.bayes.sampling.sampler import Sampler
from bayesfrail.bayes.sbc import ranking
from bayesfrail.bayes.sbc.custom_model import CustomModelSimulation
from bayesfrail.bayes.sbc.ranking import N_THINNED_DRAWS, ChainResult, RefitDiagnostics
from bayesfrail.bayes.sbc.result import Calibration, format_refit_counts
from bayesfrail.data.knots import KnotsArgument
from bayesfrail.data.multi_event_preparation import FormulaArgument, RecurrentArgument
from bayesfrail.data.weights import WeightsArgument
from bayesfrail.distributions.frailties.registry import get_frailty
from bayesfrail.errors import ConvergenceWarning, check_choice, check_count, warn
from bayesfrail.likelihood.parametric import ParametricLikelihood
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.specification.checks import check_frailty_for_cure
from bayesfrail.model.specification.fixed_values import FixedOption, check_loadings
from bayesfrail.model.specification.options import ByEvent, LoadingsOption, ModelOptions
from bayesfrail.simulate.censoring import draw_positive_times
from bayesfrail.simulate.core import ScipyDistribution
from bayesfrail.simulate.models import build_simulator_and_frailties, draw_schedule_from_data
from bayesfrail.simulate.schedule import ObservationSchedule
from bayesfrail.simulate.single_event import has_unresolved_times

_MAX_ATTEMPTS = 20  # at drawing one simulation's truth and data


class SimulateFromOptions(TypedDict, total=False):
    """What to simulate from in place of the model fitted."""

    priors: GivenPriors
    frailty: str


def _free_values(model: Model, parameters: Parameters) -> Array:
    """Return the parameters that are not fixed, on their link scales, ``(n_sets, n_free)``."""
    return model.to_link_scale(parameters)[:, ~model.is_fixed]


def _ranks(model: Model, truth: Parameters, sample: Parameters, rng: np.random.Generator) -> Array:
    """Return the true parameters' and log-likelihood's ranks among the thinned sample, ``(n_free + 1,)``."""
    likelihood = ParametricLikelihood(model)

    def quantities(parameters: Parameters) -> Array:
        return np.column_stack([_free_values(model, parameters), likelihood.cluster_loglik(parameters).sum(axis=1)])

    return ranking.rank_statistics(quantities(sample.take(ranking.thinning_slice(len(sample)))), quantities(truth), rng)


@dataclass(frozen=True)
class _Simulation:
    """One simulation for a formula: draw data from ``source`` under ``schedule``, refit with ``fitted``, and rank."""

    fitted: Priors
    source: Priors
    schedule: ObservationSchedule
    options: Mapping[str, object]
    method: str
    series: UUID = field(default_factory=uuid4)  # identifies the refits, in any worker that they are sent to

    def _simulate(self, truth: Parameters, rng: np.random.Generator) -> Priors:
        """Return the fitted priors, with their scales unchanged, attached to a response simulated under ``truth``."""
        simulator, frailty = build_simulator_and_frailties(self.source.model, truth, rng)
        return self.fitted.with_data(
            self.fitted.model.data.with_response(simulator.draw_response(frailty, self.schedule, rng))
        )

    def _draw(self, rng: np.random.Generator) -> tuple[Parameters, Priors]:
        """Draw the truth and its data, again if an event's time had to be moved, since such data are not the model's.

        Choosing simulations by their data alone leaves the ranks uniform.
        """
        for _ in range(_MAX_ATTEMPTS):
            truth = self.source.draw(rng)
            priors = self._simulate(truth, rng)
            if not has_unresolved_times(priors.model.event.data.response):
                break
        return truth, priors

    def _sample(
        self, priors: Priors, refit: RefitDiagnostics, rng: np.random.Generator
    ) -> tuple[Parameters, RefitDiagnostics]:
        sampler = Sampler(priors, self.series)
        options = dict(self.options)
        tune = check_count("tune", options.pop("tune", ranking.N_TUNE))
        if self.method == scope.IMPORTANCE:
            with contextlib.suppress(*ranking.REFIT_ERRORS):
                values, diagnostics = sampler.try_importance(N_THINNED_DRAWS, rng)
                refit = refit._replace(pareto_k=diagnostics.pareto_k)
                if values is not None:
                    refit = refit._replace(method=self.method, ess=diagnostics.effective_size, draws=N_THINNED_DRAWS)
                    return priors.parameters_from_draws(values), refit

        def chain(draws: int, seed: int) -> ChainResult[Parameters]:
            settings = SamplerSettings(draws, tune, chains=1, cores=1, seed=seed, progress=False)
            values, divergences = sampler.run_one_chain(settings, options)
            sample = priors.parameters_from_draws(values)
            return ChainResult(sample, _free_values(priors.model, sample), divergences)

        return ranking.sample_until_mixed(chain, refit, rng)

    @property
    def labels(self) -> list[str]:
        """The labels of the parameters that are ranked."""
        model = self.fitted.model
        return [label for label in model.layout.labels if label not in model.fixed]

    def __call__(self, rng: np.random.Generator) -> tuple[Array, RefitDiagnostics]:
        truth, priors = self._draw(rng)
        model = priors.model
        truth = replace(truth, theta=self.source.model.frailty.comparable_theta(model.frailty, truth.theta))
        refit = RefitDiagnostics(events=int(model.event.data.response.has_event.sum()))
        try:
            sample, refit = self._sample(priors, refit, rng)
        except ranking.REFIT_ERRORS as error:
            return np.full(model.n_free + 1, np.nan), refit.with_error(error)
        return _ranks(model, truth, sample, rng), refit


def _generating_priors(fitted: Priors, simulate_from: SimulateFromOptions) -> Priors:
    """Return the priors to simulate from. The user's prior on ``theta`` carries over to a frailty of the same range."""
    for key in simulate_from:
        check_choice("key of simulate_from", key, ["priors", "frailty"])
    model = fitted.model
    if "frailty" in simulate_from and model.groups.integrated_term is not None:
        raise ValueError(
            f"The effects of {model.groups.integrated_term} are normal. For another distribution, use cluster()."
        )
    frailty = get_frailty(simulate_from.get("frailty", model.frailty.name))
    source = replace(model, frailty=frailty)
    if source.has_cure:
        check_frailty_for_cure(frailty)
    if source.layout.labels_with_role(Role.LOADING) != model.layout.labels_with_role(Role.LOADING):
        raise ValueError("With several events, simulate_from needs a frailty just where the fit has one.")
    check_loadings(source)
    inherited = dict(fitted.given_priors)
    if [block.bounds for block in source.frailty_structure.parameter_blocks()] != [
        block.bounds for block in model.frailty_structure.parameter_blocks()
    ]:
        inherited.pop("theta", None)
    return Priors(source, inherited | source.layout.with_full_labels(simulate_from.get("priors", {})))


def _schedule(
    model: Model, censoring: ScipyDistribution | ArrayLike | None, rng: np.random.Generator
) -> ObservationSchedule:
    schedule = draw_schedule_from_data(model.data, rng)
    if censoring is None:
        return schedule
    follow_up = np.tile(draw_positive_times("censoring", censoring, len(model.data.rows), rng), len(model.events))
    return replace(schedule, censoring_time=follow_up if schedule.start is None else schedule.start + follow_up)


def _report_failures(result: Calibration) -> None:
    if result.n_failed == len(result.runs):
        raise ValueError(f"Every refit failed. The first: {result.runs['error'].iloc[0]}")
    n_slow = int(((result.runs["ess"] < N_THINNED_DRAWS) & (result.runs.get("method") != scope.IMPORTANCE)).sum())
    if result.n_failed or result.n_divergent or n_slow:
        warn(
            f"{format_refit_counts(result)}; {n_slow} mixed too slowly to thin. See .runs; "
            "priors that allow absurd data are the usual cause.",
            ConvergenceWarning,
        )


def sbc(
    formula: FormulaArgument | pm.Model,
    data: TableLike | None = None,
    *,
    simulations: int = 200,
    priors: GivenPriors | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    baseline: ByEvent[str] = "weibull",
    frailty: str | None = None,
    effects: ByEvent[EffectsName | None] = None,
    delayed_entry: bool = False,
    knots: ByEvent[KnotsArgument] = None,
    weights: WeightsArgument = None,
    subject: str | None = None,
    fixed: FixedOption = None,
    recurrent: RecurrentArgument = None,
    loadings: LoadingsOption = None,
    censoring: ScipyDistribution | ArrayLike | None = None,
    simulate_from: SimulateFromOptions | pm.Model | None = None,
    var_names: Sequence[str] | None = None,
    method: str = "nuts",
    **sampler: object,
) -> Calibration:
    """Run simulation-based calibration (SBC) of ``fitbayes`` on your own design, or of a PyMC model.

    Each simulation draws parameters from the prior, simulates outcomes for the data's covariates and clusters, refits,
    and ranks the truth among the posterior draws. The priors and the censoring times are fixed beforehand, so the
    ranks of a correct model and sampler are uniform.

    Parameters
    ----------
    formula, data
        As in ``fitbayes``. In place of both you may pass any ``pm.Model`` whose variables can all be drawn. The model
        is not changed.
    simulations : int
        The number of data sets to simulate and refit.
    priors : mapping, optional
        As in ``fitbayes``.
    seed : int or numpy.random.Generator, optional
        A seed gives the same result for any ``n_jobs``.
    n_jobs : int, optional
        The number of joblib workers. By default, a formula's refits share up to three idle cores by threads.
    progress : bool
        Whether to show a progress bar.
    baseline, frailty, effects, delayed_entry, knots, weights, subject, fixed, recurrent, loadings
        As in ``fitbayes``.
    censoring : frozen SciPy distribution or times, optional
        By default the censoring times are estimated from the data.
    simulate_from : mapping or pymc.Model, optional
        Other ``"priors"`` or another ``"frailty"`` to simulate from, to see what a wrong model looks like. For a
        ``pm.Model``, another model whose variables have the same names.
    var_names : sequence of str, optional
        For a ``pm.Model``, the free or deterministic variables to rank. By default they are the free ones.
    method : {"nuts", "importance"}
        As in ``fitbayes``, but for a formula only. A refit whose importance sample is unreliable, or repeats many
        draws, is redone by NUTS, since leaving it out could bias the ranks. The result counts those refits.
    **sampler
        Options of NUTS, such as ``tune`` and ``target_accept``.

    Returns
    -------
    Calibration
        With ``ranks``, ``runs``, ``summary()`` and ``plot()``.

    Warns
    -----
    ConvergenceWarning
        If some refits failed, diverged or mixed too slowly.

    Notes
    -----
    A simulation is drawn again if an event follows its row's start by less than a relative 1e-12, which floating point
    cannot represent. That rule depends on the data alone, so the ranks stay uniform.

    In a ``pm.Model``, every ``pm.Data`` keeps its value, even one that is also observed. Each worker prepares the model
    once, for nutpie. A model with discrete free variables goes through ``pm.sample`` for every refit instead.

    References
    ----------
    Talts, Betancourt, Simpson, Vehtari and Gelman (2018), arXiv:1804.06788.
    """
    options = ModelOptions(
        baseline=baseline,
        frailty=frailty,
        effects=effects,
        delayed_entry=delayed_entry,
        knots=knots,
        loadings=loadings,
        fixed=fixed,
    )
    reserved = sorted(sampler.keys() & {"draws", "chains", "cores"})
    if reserved:
        raise TypeError(
            f"sbc chooses {', '.join(reserved)} itself: "
            f"it runs one chain until it has {N_THINNED_DRAWS} effective draws."
        )

    scope.check_method(method)
    rng = np.random.default_rng(seed)
    simulation: _Simulation | CustomModelSimulation
    if isinstance(formula, pm.Model):
        formula_options = {
            "data": data,
            "weights": weights,
            "subject": subject,
            "priors": priors,
            "censoring": censoring,
        }
        refuse_formula_options(formula_options | {"recurrent": recurrent} | options)
        if method == scope.IMPORTANCE:
            raise ValueError("sbc takes method='importance' only with a formula. For a pm.Model, use method='nuts'.")
        if not isinstance(simulate_from, pm.Model | None):
            raise TypeError("For a pm.Model, simulate_from is another pm.Model.")
        simulation = CustomModelSimulation.from_models(
            formula, formula if simulate_from is None else simulate_from, var_names, sampler
        )
    else:
        if var_names is not None or isinstance(simulate_from, pm.Model):
            raise TypeError("var_names, and a model to simulate from, go with a pm.Model. Pass bf.build_model(...).")
        model = specify_parametric_model(formula, data, weights, subject, recurrent, **options).expand_counts()
        fitted = Priors(model, priors)
        if method == scope.IMPORTANCE:
            scope.check_model(fitted)
        source = _generating_priors(fitted, simulate_from or {})
        simulation = _Simulation(
            fitted, source, _schedule(model, censoring, rng), sampler_options.check(sampler, "sbc"), method
        )

    count = check_count("simulations", simulations)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # extreme draws overflow on the way to a recorded failure
        # A model's containers hold one data set at a time, and PyMC's samplers compile at every call.
        in_threads = isinstance(simulation, _Simulation) and "nuts_sampler" not in sampler
        replicates = run_replicates(simulation, count, rng, n_jobs, progress, "Calibration", in_threads)

    ranks, refits = zip(*replicates)
    runs = pd.DataFrame(refits).drop(columns=["method", "pareto_k"] if method == scope.NUTS else [])
    result = Calibration(pd.DataFrame(ranks, columns=[*simulation.labels, "loglik"]), runs)
    _report_failures(result)
    return result
