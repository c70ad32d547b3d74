"""``build_model`` and ``fitbayes``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from bayesfrail._types import Seed, Table
from bayesfrail.bayes import pymc_model
from bayesfrail.bayes.fit import BayesFit
from bayesfrail.bayes.priors import Priors
from bayesfrail.bayes.sampler import Sampler
from bayesfrail.data.preparation import prepare
from bayesfrail.data.weights import GivenWeights
from bayesfrail.errors import ConvergenceWarning, check_count, warn
from bayesfrail.likelihood.baselines import NONPARAMETRIC
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.specify import specify
from bayesfrail.limits import MAX_CELLS, check_size

_PYMC_NAMES = {"random_seed": "seed", "progressbar": "progress", "progress_bar": "progress"}


def parametric_model(
    formula: str, data: Table, *, weights: GivenWeights = None, subject: str | None = None, **options: Any
) -> Model:
    if options["baseline"] == NONPARAMETRIC:
        raise ValueError(
            "The nonparametric baseline is for fitfrail only. For a flexible Bayesian one, use 'spline' or 'piecewise'."
        )
    return specify(prepare(formula, data, weights=weights, subject=subject), **options)


def build_model(
    formula: str,
    data: Any,
    *,
    baseline: str = "weibull",
    frailty: str | None = None,
    effects: str | None = None,
    delayed_entry: bool = False,
    knots: Any = None,
    weights: GivenWeights = None,
    subject: str | None = None,
    priors: Mapping[str, Any] | None = None,
) -> pm.Model:
    """The model that ``fitbayes`` samples, as a plain ``pm.Model``. The arguments are the same.

    Its observed variable, ``outcome``, has one log-likelihood term for each cluster, times the cluster's count.
    """
    model = parametric_model(
        formula,
        data,
        baseline=baseline,
        frailty=frailty,
        effects=effects,
        delayed_entry=delayed_entry,
        knots=knots,
        weights=weights,
        subject=subject,
    )
    return pymc_model.build(Priors(model, priors))


def fitbayes(
    formula: str,
    data: Any,
    *,
    baseline: str = "weibull",
    frailty: str | None = None,
    effects: str | None = None,
    delayed_entry: bool = False,
    knots: Any = None,
    weights: GivenWeights = None,
    subject: str | None = None,
    priors: Mapping[str, Any] | None = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    seed: Seed = None,
    progress: bool = True,
    **sampler: Any,
) -> BayesFit:
    """Sample a frailty model's posterior by NUTS.

    Parameters
    ----------
    formula, data, baseline, frailty, effects, delayed_entry, knots, weights, subject
        As in ``fitfrail``, except that the baseline is parametric or flexible.
    priors : mapping, optional
        PyMC distributions by the name of a summary row or of a whole variable, on the user's scale:
        ``{"theta": pm.Exponential.dist(1), "beta[trt]": pm.Normal.dist(0, 1)}``. The rest keep their defaults.
    draws, tune, chains, cores, seed, progress
        ``draws`` and ``tune`` are per chain.
    **sampler
        Passed to ``nutpie.sample``, such as ``target_accept``; or with ``nuts_sampler="pymc"``, to ``pm.sample``.
    """
    for name in sampler.keys() & _PYMC_NAMES:
        raise TypeError(f"fitbayes takes {_PYMC_NAMES[name]}= rather than {name}=.")
    if "sampling_weights" in sampler:
        raise ValueError("A posterior needs a likelihood, and sampling_weights do not give one. Use fitfrail.")
    counts = {
        "draws": check_count("draws", draws, 8),
        "tune": check_count("tune", tune),
        "chains": check_count("chains", chains),
    }
    cores = None if cores is None else check_count("cores", cores)
    model = parametric_model(
        formula,
        data,
        baseline=baseline,
        frailty=frailty,
        effects=effects,
        delayed_entry=delayed_entry,
        knots=knots,
        weights=weights,
        subject=subject,
    )
    chosen = Priors(model, priors)
    values = counts["chains"] * (counts["tune"] + counts["draws"]) * len(chosen.entries)
    check_size(values, MAX_CELLS, "sampled values", "Ask for fewer draws, tuning steps or chains.")
    if not model.data.outcome.event.any():
        warn("The data have no events, so the prior decides the result: they say only that the hazard is low.")
    run = Sampler(chosen).run(
        **counts, cores=cores, seed=int(np.random.default_rng(seed).integers(2**31)), progress=progress, **sampler
    )
    fit = BayesFit._of(chosen, run)
    if not fit.converged:
        warn(f"The sampler did not converge. {fit.message}", ConvergenceWarning)
    return fit
