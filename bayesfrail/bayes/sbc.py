"""Simulation-based calibration: draw from the prior, simulate, refit, and rank the truth among the draws."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail import _compat
from bayesfrail._parallel import replicate
from bayesfrail._types import Array, EffectsName, Seed, Table
from bayesfrail.bayes.api import parametric_model
from bayesfrail.bayes.calibration import Calibration, headline
from bayesfrail.bayes.priors import GivenPriors, Priors
from bayesfrail.bayes.replicates import populate
from bayesfrail.bayes.sampler import Sampler
from bayesfrail.data.weights import GivenWeights
from bayesfrail.errors import ConvergenceWarning, check_count, choose, warn
from bayesfrail.laws.frailties import get_frailty
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.likelihood.parametric import Likelihood
from bayesfrail.likelihood.specify import ModelOptions
from bayesfrail.likelihood.time_scale import Knots
from bayesfrail.simulate.censoring import draw_positive
from bayesfrail.simulate.schedule import Schedule
from bayesfrail.simulate.scipy_laws import ScipyLaw

_KEPT = Calibration.n_draws  # posterior draws that the truth is ranked among
_FIRST_RUN = 4 * _KEPT
_LONGEST_RUN = 64 * _KEPT
_MARGIN = 1.5  # a longer run aims at so many times the effective draws that it needs
_TUNE = 300


class OtherModel(TypedDict, total=False):
    """What to simulate from in place of the model fitted."""

    priors: GivenPriors
    frailty: str


class Refit(NamedTuple):
    """One row of ``Calibration.runs``."""

    events: int
    divergences: int = 0
    ess: float = math.nan
    draws: int = _FIRST_RUN
    error: str = ""


def _least_ess(model: Model, sample: Parameters) -> float:
    mixing = [_compat.mixing(values[None]) for values in model.linked(sample).T]
    return min(min(each.ess_bulk, each.ess_tail) for each in mixing)


def _ranks(model: Model, truth: Parameters, sample: Parameters, rng: np.random.Generator) -> Array:
    """Of each parameter and of the log-likelihood, among the thinned sample. Ties are broken at random."""
    likelihood = Likelihood(model)

    def quantities(parameters: Parameters) -> Array:
        return np.column_stack([model.linked(parameters), likelihood.terms(parameters).sum(axis=1)])

    kept = quantities(sample.take(slice(None, None, len(sample) // _KEPT)))
    true = quantities(truth)
    ties = (kept == true).sum(axis=0)
    return (kept < true).sum(axis=0) + rng.integers(ties + 1)


@dataclass(frozen=True)
class _Simulation:
    """Data from ``source`` under ``schedule``, refitted with ``fitted`` and the sampler's ``options``."""

    fitted: Priors
    source: Priors
    schedule: Schedule
    options: Mapping[str, object]

    def _simulate(self, truth: Parameters, rng: np.random.Generator) -> Priors:
        """The same priors and scales, on new outcomes."""
        population, frailty = populate(self.source.model, truth, rng)
        outcome = self.schedule.observe(population.failures(frailty, self.schedule.start, rng))
        return self.fitted.with_data(replace(self.fitted.model.data, outcome=outcome))

    def _sample(self, priors: Priors, refit: Refit, rng: np.random.Generator) -> tuple[Parameters, Refit]:
        """Run one chain, and then longer ones until it has enough effective draws."""
        sampler = Sampler(priors)
        options: dict = {"tune": _TUNE, **self.options}
        draws = _FIRST_RUN
        while True:
            seed = int(rng.integers(2**31))
            run = sampler.run(draws=draws, chains=1, cores=1, seed=seed, progress=False, **options)
            sample = priors.parameters(run.pooled)
            ess = _least_ess(priors.model, sample)
            if not ess < _KEPT or draws == _LONGEST_RUN:
                return sample, refit._replace(divergences=run.divergences, ess=ess, draws=draws)
            thinning = math.ceil(_MARGIN * draws / max(ess, 1))
            draws = min(_KEPT * thinning, _LONGEST_RUN)

    def __call__(self, rng: np.random.Generator) -> tuple[Array, Refit]:
        truth = self.source.draw(rng)
        priors = self._simulate(truth, rng)
        model = priors.model
        truth = replace(truth, theta=self.source.model.frailty.theta_in(model.frailty, truth.theta))
        refit = Refit(events=int(model.data.outcome.event.sum()))
        try:
            sample, refit = self._sample(priors, refit, rng)
        except (ValueError, RuntimeError, FloatingPointError) as error:
            return np.full(model.layout.size + 1, np.nan), refit._replace(error=str(error) or type(error).__name__)
        return _ranks(model, truth, sample, rng), refit


def _source(fitted: Priors, other: OtherModel) -> Priors:
    """The priors to simulate from. The user's prior on ``theta`` carries over to a law with the same range."""
    for key in other:
        choose("key of simulate_from", key, ["priors", "frailty"])
    model = fitted.model
    law = get_frailty(other.get("frailty", model.frailty.name))
    source = replace(model, frailty=law)
    inherited = dict(fitted.given)
    if [block.bounds for block in source.sharing.blocks()] != [block.bounds for block in model.sharing.blocks()]:
        inherited.pop("theta", None)
    return Priors(source, inherited | dict(other.get("priors", {})))


def _schedule(model: Model, censoring: ScipyLaw | ArrayLike | None, rng: np.random.Generator) -> Schedule:
    schedule = Schedule.of(model.data.outcome, rng)
    if censoring is None:
        return schedule
    wait = draw_positive("censoring", censoring, len(schedule.limit), rng)
    return replace(schedule, limit=wait if schedule.start is None else schedule.start + wait)


def _report(result: Calibration) -> None:
    if result.n_failed == len(result.runs):
        raise ValueError(f"Every refit failed. The first: {result.runs['error'].iloc[0]}")
    slow = int((result.runs["ess"] < _KEPT).sum())
    if result.n_failed or result.n_divergent or slow:
        warn(
            f"{headline(result)}; {slow} mixed too slowly to thin. See .runs; "
            "priors that allow absurd data are the usual cause.",
            ConvergenceWarning,
        )


def sbc(
    formula: str,
    data: Table,
    *,
    simulations: int = 200,
    priors: GivenPriors | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    baseline: str = "weibull",
    frailty: str | None = None,
    effects: EffectsName | None = None,
    delayed_entry: bool = False,
    knots: Knots = None,
    weights: GivenWeights = None,
    subject: str | None = None,
    censoring: ScipyLaw | ArrayLike | None = None,
    simulate_from: OtherModel | None = None,
    **sampler: object,
) -> Calibration:
    """Check that ``fitbayes`` is calibrated on your own design.

    Each simulation draws parameters from the prior, simulates outcomes for the data's covariates and clusters, refits,
    and ranks the truth among the posterior draws. The priors and the censoring times are fixed beforehand, so the
    ranks of a correct model and sampler are uniform.

    Parameters
    ----------
    formula, data
        As in ``fitbayes``.
    simulations : int
        The number of data sets to simulate and refit.
    priors : mapping, optional
        As in ``fitbayes``.
    seed : int or numpy.random.Generator, optional
        A seed gives the same result for any ``n_jobs``.
    n_jobs : int, optional
        The number of joblib workers.
    progress : bool
        Whether to show a progress bar.
    baseline, frailty, effects, delayed_entry, knots, weights, subject
        As in ``fitbayes``.
    censoring : frozen SciPy distribution or times, optional
        By default the censoring times are estimated from the data.
    simulate_from : mapping, optional
        Other ``"priors"`` or another ``"frailty"`` to simulate from, to see what a wrong model looks like.
    **sampler
        ``tune``, ``target_accept`` and the like.

    Returns
    -------
    Calibration
        With ``ranks``, ``runs``, ``summary()`` and ``plot()``.

    Warns
    -----
    ConvergenceWarning
        If some refits failed, diverged or mixed too slowly.

    References
    ----------
    Talts, Betancourt, Simpson, Vehtari and Gelman (2018), arXiv:1804.06788.
    """
    options = ModelOptions(
        baseline=baseline, frailty=frailty, effects=effects, delayed_entry=delayed_entry, knots=knots
    )
    model = parametric_model(formula, data, weights, subject, **options).written_out()
    fitted = Priors(model, priors)
    source = _source(fitted, simulate_from or {})
    fixed = sorted(sampler.keys() & {"draws", "chains", "cores"})
    if fixed:
        raise TypeError(
            f"sbc chooses {', '.join(fixed)} itself: it runs one chain until it has {_KEPT} effective draws."
        )

    rng = np.random.default_rng(seed)
    simulation = _Simulation(fitted, source, _schedule(model, censoring, rng), sampler)
    count = check_count("simulations", simulations)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # extreme draws overflow on the way to a recorded failure
        found = replicate(simulation, count, rng, n_jobs, progress, "Calibration")

    ranks, refits = zip(*found)
    result = Calibration(pd.DataFrame(ranks, columns=[*model.layout.labels, "loglik"]), pd.DataFrame(refits))
    _report(result)
    return result
