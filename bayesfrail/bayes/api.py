"""The entry points for Bayesian fitting: ``build_model`` and ``fitbayes``."""

from collections.abc import Mapping
from typing import Unpack

import numpy as np
import pymc as pm

from bayesfrail._runtime import progress_bar
from bayesfrail._types import EffectsName, Seed, TableLike
from bayesfrail.bayes.custom import sampling
from bayesfrail.bayes.custom.api import from_pymc
from bayesfrail.bayes.custom.sampled_model import CustomModel
from bayesfrail.bayes.fit import BayesFit, remember_sampler, warn_if_unreliable
from bayesfrail.bayes.model import build
from bayesfrail.bayes.model.priors import conflict, group_variables
from bayesfrail.bayes.model.priors.model_priors import GivenPriors, Priors
from bayesfrail.bayes.model_source import FormulaModelSource
from bayesfrail.bayes.posterior import Posterior
from bayesfrail.bayes.sampling import options as sampler_options
from bayesfrail.bayes.sampling import prior_draws
from bayesfrail.bayes.sampling.importance import scope
from bayesfrail.bayes.sampling.nuts import DEFAULT_TUNE, MIN_DRAWS, SamplerSettings
from bayesfrail.bayes.sampling.sampler import Sampler
from bayesfrail.data.knots import KnotsArgument
from bayesfrail.data.multi_event_preparation import FormulaArgument, RecurrentArgument, prepare_data
from bayesfrail.data.weights import WeightsArgument
from bayesfrail.errors import check_count, warn
from bayesfrail.limits import MAX_ARRAY_CELLS, check_size
from bayesfrail.model.baselines import NONPARAMETRIC
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model
from bayesfrail.model.specification.build import specify_model
from bayesfrail.model.specification.fixed_values import FixedOption
from bayesfrail.model.specification.options import ByEvent, LoadingsOption, ModelOptions, is_chosen_for_any_event
from bayesfrail.model.specification.time_checks import warn_of_misread_times


def specify_parametric_model(
    formula: FormulaArgument,
    data: TableLike | None,
    weights: WeightsArgument = None,
    subject: str | None = None,
    recurrent: RecurrentArgument = None,
    **options: Unpack[ModelOptions],
) -> Model:
    """Return the model that a formula describes, refusing the nonparametric baseline, which has no posterior."""
    if data is None:
        raise TypeError("A formula needs data to go with it.")
    if is_chosen_for_any_event(NONPARAMETRIC, options["baseline"]):
        raise ValueError(
            "The nonparametric baseline is for fitfrail only. For a flexible Bayesian one, use 'spline' or 'piecewise'."
        )
    model = specify_model(prepare_data(formula, data, recurrent, weights=weights, subject=subject), **options)
    warn_of_misread_times(model)
    return model


def _checked_priors(model: Model, given_priors: GivenPriors | None) -> Priors:
    """Return the model's priors, and warn if a default prior on a correlation would shrink a slope's sd."""
    priors = Priors(model, given_priors)
    correlations = [variable for variable in priors.free_variables if variable.source_block.role is Role.CORRELATIONS]
    for event in model.events:
        event_cor = [
            variable for variable in correlations if priors.group_terms_for(variable.sampled_block) is event.groups
        ]
        group_variables.warn_of_uncentred_slopes(event_cor, event.groups, event.data)
    return priors


def build_model(
    formula: FormulaArgument,
    data: TableLike,
    *,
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
    priors: GivenPriors | None = None,
) -> pm.Model:
    """Return the model that ``fitbayes`` samples, as a plain ``pm.Model``.

    Parameters
    ----------
    formula, data, baseline, frailty, effects, delayed_entry, knots, weights, subject, fixed, priors
        As in ``fitbayes``.
    recurrent, loadings
        As in ``fitfrail``.

    Returns
    -------
    pymc.Model
        Its observed variable, ``outcome``, has two columns: time and status, or the two bounds of an interval. It has
        one log-likelihood term for each cluster, multiplied by the cluster's frequency weight. With several events, the
        outcome and the data containers hold each event's rows in turn.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> model = bf.build_model("Surv(time, status) ~ trt + cluster(id)", bf.load_dataset("retinopathy"))
    >>> [variable.name for variable in model.free_RVs]
    ['beta', 'shape', 'location', 'theta']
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
    model = specify_parametric_model(formula, data, weights, subject, recurrent, **options)
    return build.build_pymc_model(_checked_priors(model, priors))


def refuse_formula_options(options: Mapping[str, object]) -> None:
    """Raise ``TypeError`` if an option that needs a formula is not at its default. Call it for a ``pm.Model``."""
    for name, value in options.items():
        is_default = value is None or value is False or (name == "baseline" and value == "weibull")
        if not is_default:
            raise TypeError(f"{name} goes with a formula. A pm.Model says that itself, so pass the model alone.")


def _sample_prior(priors: Priors, settings: SamplerSettings) -> Posterior:
    """Draw from the prior of a formula's model."""
    drawn = prior_draws.draw_from_prior(build.build_pymc_model(priors).free_RVs, settings)
    return Posterior.from_prior_draws(priors, priors.layout.join(drawn, (settings.chains, settings.draws)))


def _sample_posterior(priors: Priors, settings: SamplerSettings, sampler_kwargs: Mapping[str, object]) -> Posterior:
    """Sample the posterior of a formula's model, and warn where a default prior sways it."""
    if not priors.model.data.response.has_event.any():
        warn("The data have no events, so the prior decides the result: they say only that the hazard is low.")
    sampler = Sampler(priors)
    if settings.method == scope.NUTS:
        scope.suggest_if_slow(priors, settings, sampler.gradient_seconds())
    output = sampler.run(settings, sampler_kwargs)
    conflict.warn_of_conflicts(conflict.medians_from_priors(priors, output.stacked_draws))
    return Posterior.from_sampler_output(priors, output)


def _fit_formula(
    priors: Priors, settings: SamplerSettings, sampler_kwargs: Mapping[str, object], prior_only: bool
) -> BayesFit:
    """Return the fit of a formula's model, and warn of any reason to distrust it."""
    n_values = settings.chains * (settings.tune + settings.draws) * priors.layout.size
    check_size(n_values, MAX_ARRAY_CELLS, "sampled values", "Ask for fewer draws, tuning steps or chains.")
    sample = _sample_prior(priors, settings) if prior_only else _sample_posterior(priors, settings, sampler_kwargs)
    model_source = FormulaModelSource(priors.model, dict(priors.given_priors))
    return warn_if_unreliable(BayesFit(sample, priors.prior_strings(), model_source))


def fitbayes(
    formula: FormulaArgument | pm.Model,
    data: TableLike | None = None,
    *,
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
    priors: GivenPriors | None = None,
    prior_only: bool = False,
    method: str = "nuts",
    draws: int = 1000,
    tune: int = DEFAULT_TUNE,
    chains: int = 4,
    cores: int | None = None,
    seed: Seed = None,
    progress: bool = True,
    observed: str | None = None,
    **sampler: object,
) -> BayesFit:
    """Fit a Bayesian survival model by MCMC (NUTS) or importance sampling, with the frailties integrated out.

    Parameters
    ----------
    formula : str, dict or pymc.Model
        Such as ``"Surv(time, status) ~ trt + cluster(id)"``, or for several events a dict as in ``fitfrail``. It may
        instead be a PyMC model that ``from_pymc`` accepts, and the arguments from ``data`` to ``priors`` must then be
        left out.
    data : pandas or Polars DataFrame, or dict of arrays
        A row for each subject, or for each period of follow-up. It is never changed.
    baseline : str
        ``"piecewise"``, ``"spline"``, or a named distribution such as ``"weibull"``.
    frailty, effects, delayed_entry, knots, weights, subject, fixed, recurrent, loadings
        As in ``fitfrail``.
    priors : mapping, optional
        PyMC distributions by the label of a summary row or the name of a whole variable, on the summary's scale:
        ``{"theta": pm.Exponential.dist(1), "beta[trt]": pm.Normal.dist(0, 1)}``. The other parameters keep their
        defaults, which are weakly informative and scaled to the data.
    prior_only : bool
        If true, take independent draws from the prior in place of the posterior, so that every prediction and plot
        shows what the priors imply. The data still set the default priors, the knots and the rows to predict for. A
        result that is conditional on a cluster, such as ``frailties()``, still uses that cluster's rows.
        Cross-validation is refused, and ``method`` and the sampler's options have no effect.
    method : {"nuts", "importance"}
        ``"importance"`` takes independent draws from an approximation at the mode, corrected and checked by
        Pareto-smoothed importance sampling. On large data it is many times faster. Its ``chains * draws`` draws are
        equally weighted, and laid out in chains. It refuses ``tune``, the options of NUTS, a hierarchical prior, over
        50 group effects that are not integrated out, and a PyMC model whose posterior is not roughly normal.
    draws, tune : int
        The number of draws to keep, and of tuning steps before them, in each chain.
    chains : int
        The number of independent chains.
    cores : int, optional
        The number of chains to run at once. By default as many as there are cores, but 1 in a joblib or Dask worker.
    seed : int or numpy.random.Generator, optional
        With nutpie or importance sampling, a seed gives the same draws for any ``cores``.
    progress : bool
        Whether to show a progress bar.
    observed : str, optional
        For a PyMC model with several observed ``SharedFrailty`` variables, the one to report on, as in ``from_pymc``.
    **sampler
        Passed to ``nutpie.sample``, such as ``target_accept``; or with ``nuts_sampler="pymc"`` or a model of your own,
        the options of ``pm.sample``. An unknown option is refused at once, with the nearest valid name.

    Returns
    -------
    BayesFit

    Raises
    ------
    DataError
        If the data cannot be used. The message names the column, the rows and the remedy.

    Warns
    -----
    ConvergenceWarning
        If the chains diverged or have not mixed, or the importance weights are unreliable. The fit is returned, with
        the reason in ``message``.
    DataWarning
        If the posterior lies far in the tail of a default prior.

    Notes
    -----
    A formula's chains start near the posterior mode, and run in transformed coordinates. Options that name the model's
    variables, such as ``initvals`` and ``var_names``, are therefore refused. To use them, pass
    ``build_model(formula, data)`` in place of the formula.

    If NUTS is going to take over a minute on a model that importance sampling takes, a message on the logger
    ``bayesfrail`` says so before it starts.

    A prior's support must lie within the parameter's range. For ``pm.LogitNormal``, or a ``pm.CustomDist`` that is a
    monotone function of one distribution, the support is worked out from its expression.

    The prior on ``"cor"`` is a ``pm.LKJCorr``. In a term with just two effects, the correlation may instead have any
    prior within (-1, 1), given under its own label.

    To fix only some of a flexible baseline's rates, give the others a prior on ``"rate"``.

    References
    ----------
    Hoffman and Gelman (2014), Journal of Machine Learning Research 15, 1593-1623.

    Vehtari, Simpson, Gelman, Yao and Gabry (2024), Journal of Machine Learning Research 25(72), 1-58.
    """
    sampler_options.refuse_misnamed(sampler)
    if not isinstance(prior_only, bool | np.bool_):
        raise ValueError(f"prior_only must be True or False, not {prior_only!r}.")
    settings = SamplerSettings(
        draws=check_count("draws", draws, MIN_DRAWS),
        tune=check_count("tune", tune),
        chains=check_count("chains", chains),
        cores=None if cores is None else check_count("cores", cores),
        seed=int(np.random.default_rng(seed).integers(2**31)),
        progress=progress,
        method=scope.check_method(method),
    )
    if method == scope.IMPORTANCE and not prior_only:
        for_nuts = [name for name in sampler if name != "var_names" or not isinstance(formula, pm.Model)]
        scope.refuse_nuts_options(for_nuts if tune == DEFAULT_TUNE else ["tune", *for_nuts])
    options = ModelOptions(
        baseline=baseline,
        frailty=frailty,
        effects=effects,
        delayed_entry=delayed_entry,
        knots=knots,
        loadings=loadings,
        fixed=fixed,
    )
    with progress_bar.suppressed_if(not progress):
        if isinstance(formula, pm.Model):
            data_options = {
                "data": data,
                "weights": weights,
                "subject": subject,
                "recurrent": recurrent,
                "priors": priors,
            }
            refuse_formula_options(data_options | options)
            CustomModel(formula, observed).check_can_predict()  # before the wait for a sample
            if prior_only:
                return from_pymc(formula, prior_draws.sample_custom_prior(formula, settings), observed=observed)
            fit = from_pymc(formula, sampling.sample(formula, settings, sampler), observed=observed)
            return remember_sampler(fit, tune, sampler if method == scope.NUTS else {"method": method})
        if observed is not None:
            raise TypeError("observed names a variable of a pm.Model. A formula names its own response.")
        sampler = sampler_options.check(sampler)
        model = specify_parametric_model(formula, data, weights, subject, recurrent, **options)
        fit = _fit_formula(_checked_priors(model, priors), settings, sampler, prior_only)
        return remember_sampler(fit, tune, sampler if method == scope.NUTS else {"method": method})
