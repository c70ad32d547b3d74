"""``BayesFit``, the result of ``fitbayes``."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm

from bayesfrail._runtime import compat, progress_bar
from bayesfrail._runtime.overlay import CurveStyle
from bayesfrail._runtime.slices import batch_slices
from bayesfrail._types import RowSelection, Seed, TableLike
from bayesfrail.bayes.cross_validation.api import CrossValidator, RefitOptions
from bayesfrail.bayes.cross_validation.units import ByArgument
from bayesfrail.bayes.diagnostics import arviz_groups, predictive_check, replicates
from bayesfrail.bayes.model_source import ModelSource
from bayesfrail.bayes.posterior import Posterior
from bayesfrail.errors import ConvergenceWarning, check_choice, check_count, check_fraction, warn
from bayesfrail.likelihood.parametric import ParametricLikelihood
from bayesfrail.model.layout import select_rows
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.compare.elpd import CrossValidation
from bayesfrail.results.diagnostics.influence import Influence
from bayesfrail.results.fit import Fit
from bayesfrail.results.forecast.forecaster import Forecaster
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.build import build_smooth_hazard
from bayesfrail.results.output import OutputOptions, label_summary
from bayesfrail.results.saving.contents import SavedFit
from bayesfrail.results.uncertainty import IntervalMethod, PosteriorIntervals, UnreducedDraws

if TYPE_CHECKING:
    import xarray as xr
    from arviz import ELPDData
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from bayesfrail._runtime.compat import ArviZData

_BATCH_CELLS = 1_000_000  # draws times rows, in one working array


@np.errstate(all="ignore")
def summarise_draws(reported: pd.DataFrame, method: IntervalMethod, level: float) -> pd.DataFrame:
    """Return ``estimate, se, lower, upper`` for each column of draws."""
    values = reported.to_numpy()
    median, lower, upper = method.summarise(values, check_fraction("level", level))
    magnitude = np.abs(values).max(axis=0)  # so that a huge scale parameter does not overflow when squared
    is_constant = (values == values[0]).all(axis=0) & np.isfinite(magnitude)
    table = {
        "estimate": np.where(is_constant, values[0], values.mean(axis=0) if method.estimates_mean else median),
        "se": np.where(is_constant, 0.0, magnitude * (values / magnitude).std(axis=0, ddof=1)),
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(table, reported.columns)


class BayesFit(Fit):
    """A Bayesian fit: a sample from the posterior, as ``fitbayes``, ``from_pymc`` and ``load`` return it.

    Attributes
    ----------
    converged : bool
        False if the sampler missed a mode, any transition diverged, an R-hat is above 1.01, or a bulk or tail effective
        sample size is below 100 times the number of chains. Under importance sampling, the weights are judged in place
        of divergences and R-hat: it is false if their Pareto k is above 0.7, or if one of them stands out.
    message : str
        If the sampler did not converge, the reason and what to try.
    priors : pandas.Series
        The prior of each free variable, as text. A loaded fit has the priors that it was saved with.
    prior_only : bool
        Whether the draws are from the prior, and not from the posterior.
    n_divergent : int
        The number of divergent transitions after tuning.
    pareto_k, effective_size : float or None
        With ``method="importance"``, the shape of the weights' tail, and the number of independent posterior draws
        that would be as precise as the fit's. Otherwise None.
    n_obs, n_events, n_clusters, n_dropped : int
        The numbers of rows fitted, events, clusters and rows dropped, ignoring any weights. Without ``cluster()``, each
        row is a cluster.
    formula, baseline, frailty, effects : str
        The model's options. With several events, ``formula``, ``baseline``, ``effects`` and ``knots`` are dicts by
        event.
    fixed : dict
        The values of the parameters that are not estimated, by label.
    knots : list of float or None
        A flexible baseline's inner knots.
    recurrent : list of str
        The names of the recurrent events.
    """

    def __init__(
        self,
        posterior: Posterior,
        priors: dict[str, str],
        recipe: ModelSource,
        sampler: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__(posterior.model, posterior.convergence_message())
        self._posterior = posterior
        self._model_source = recipe
        self._sampler_options = dict(sampler or {})
        self.priors = pd.Series(priors, name="prior")
        self.n_divergent = posterior.n_divergent
        self.prior_only = posterior.is_prior
        self.pareto_k = posterior.importance.pareto_k if posterior.importance else None
        self.effective_size = posterior.importance.effective_size if posterior.importance else None

    def _keep_added_groups(self) -> None:
        """Copy what the user has added to ``idata`` into the posterior, so that a file or a pickle keeps it."""
        if "idata" in vars(self):
            self._posterior.keep_user_additions(
                compat.get_idata_groups(self.idata) | {"/": compat.get_root_dataset(self.idata)}
            )

    def __getstate__(self) -> dict[str, object]:
        self._keep_added_groups()
        return {name: value for name, value in vars(self).items() if name not in ("model", "idata")}

    @cached_property
    def model(self) -> pm.Model:
        """The ``pm.Model`` whose posterior this is, for ``pm.sample_prior_predictive`` and the like."""
        return self._model_source.pymc_model()

    @cached_property
    def idata(self) -> ArviZData:
        """The draws for ArviZ. The first use computes the log-likelihood: 8 bytes for each draw and cluster.

        With frequency weights, each copy of a cluster has a term. The log-likelihood is left out if there are too many
        copies, or the weights are not whole numbers.
        """
        return compat.make_inference_data(self._posterior.idata_groups(at_any_size=True))

    @progress_bar.with_progress("Extending")
    def extend(self, *groups: str, draws: int = 1000, censored: bool = False, seed: Seed = None) -> ArviZData:
        """Add prior and predictive groups to ``idata``, for ArviZ's checks. ``save`` keeps them.

        A predictive group has the variable ``time``. It replaces the two-column outcome in ``observed_data``, whose
        columns ArviZ would pool. The status goes in ``constant_data``, where ``az.plot_ppc_censored`` looks for it.
        With several events, ``time`` is that of each row's first event of any kind.

        Parameters
        ----------
        *groups : {"prior", "prior_predictive", "posterior_predictive", "log_prior"}
            By default, all but ``"prior_predictive"``.
        draws : int
            The number of prior draws. The posterior predictive group has one for each posterior draw.
        censored : bool
            By default ``time`` is each row's uncensored event time, for comparison with the Kaplan-Meier curve. If
            true, it is censored as the data were and comes with ``status``, for comparison with the observed times
            themselves, as in ``az.plot_ppc_dist`` and ``az.loo_pit``.
        seed : int or numpy.random.Generator, optional
            Makes the result reproducible.

        Returns
        -------
        xarray.DataTree
            ``idata`` itself; under ArviZ 0, an ``InferenceData``.

        Notes
        -----
        Uncensored times after the end of follow-up are moved to just beyond it, because ``az.plot_ppc_censored`` would
        drop them and so distort the rest of the curve.

        ``az.loo_pit`` leaves out a row's whole cluster, and spreads a censored row uniformly over the range of values
        that its censoring allows. It finds the log-likelihood of each row's cluster in a coordinate ``time`` of the
        ``log_likelihood`` group, which is not meant for ``az.loo``. That coordinate is absent, and ArviZ 1 raises a
        ``KeyError``, in two cases where a good model would look bad: censored data without ``censored=True``, and a
        subject's successive ``(start, stop]`` rows under a frailty or random effects. Use ``check`` for those.
        """
        group_names = [
            check_choice("group", name, arviz_groups.OPTIONAL_GROUPS) for name in groups or arviz_groups.DEFAULT_GROUPS
        ]
        options = arviz_groups.ExtendOptions(check_count("draws", draws), bool(censored), np.random.default_rng(seed))
        present = compat.get_idata_groups(self.idata)
        added = arviz_groups.compute_groups(group_names, self._posterior, self._model_source, present, options)
        compat.set_idata_groups(self.idata, added)
        return self.idata

    def summary(
        self,
        level: float = 0.95,
        *,
        var_names: str | Sequence[str] | None = None,
        interval: str = "eti",
        point: str = "mean",
        draws: bool | int = False,
        seed: Seed = 0,
    ) -> pd.DataFrame | xr.DataArray:
        """Return posterior means, standard deviations and credible intervals, with convergence diagnostics.

        Parameters
        ----------
        level : float
            The posterior probability of each credible interval.
        var_names : str or list of str, optional
            The variables or rows to report, such as ``"beta"`` or ``"beta[trt]"``; ``"~u"`` leaves one out. By default,
            all.
        interval, point, draws, seed
            As in ``predict``.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            ``estimate, se, lower, upper, r_hat, ess_bulk, ess_tail`` by parameter. The baseline's parameters describe
            a subject whose covariates are 0.
            With ``draws``, an array over ``chain, draw, parameter``.

        References
        ----------
        Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Bayesian Analysis 16, 667-718.
        """
        options = OutputOptions(interval, point, draws, seed)
        method = self._interval_method_for(options)
        reported = select_rows(self._reported_draws(options).T, var_names).T
        if draws:
            return label_summary(method, "value", reported.to_numpy(), {"parameter": reported.columns})
        return summarise_draws(reported, method, level).join(self._posterior.convergence_table)

    def _cross_validator(self) -> CrossValidator:
        """Return what ``loo``, ``kfold``, ``log_score`` and ``compare`` all score this fit's predictions with."""
        if self.prior_only:
            raise ValueError("These draws are the prior's, so there is no fit to score. Leave out prior_only=True.")
        return CrossValidator(self._posterior, self._model_source, self._sampler_options, self.converged)

    def loo(
        self,
        *,
        refit: bool = False,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
        **sampler: object,
    ) -> ELPDData:
        """Leave-one-cluster-out cross-validation, by Pareto-smoothed importance sampling (PSIS-LOO).

        With frequency weights, one copy of a cluster is left out at a time, so the result is that of the repeated data.
        With random-effects (group) terms, the unit left out is the level that is integrated out, or else the row; the
        printed fit says which. The groups above it stay in, so this measures prediction within the groups fitted.

        Parameters
        ----------
        refit : bool
            Whether to refit the model without each cluster that is too influential for the approximation, and replace
            its term. Its ``pareto_k`` is then 0.
        seed, n_jobs, progress, **sampler
            For the refits, as in ``kfold``.

        Returns
        -------
        arviz.ELPDData
            With the totals ``elpd``, ``se`` and ``p``, and with ``elpd_i`` and ``pareto_k`` for each cluster or copy.

        Warns
        -----
        ConvergenceWarning
            If a cluster is too influential for the approximation: its Pareto k is high, and its log-likelihood varies
            by over 0.5 among the draws. With ``refit=True``, as in ``kfold`` instead.
        DataWarning
            If the weights are not whole numbers, or sum to over 10 million. ``elpd_i`` then has one entry for each
            cluster, which ``az.compare`` would count once: use ``bayesfrail.compare``.

        Notes
        -----
        A cluster whose log-likelihood is the same in every draw, such as a row censored at time 0, has no Pareto tail
        to fit. Its terms are spread by a relative 5e-13, in ``idata`` too, so that ArviZ gives its exact value and a
        negative k.

        The result refers to the data fitted, so that ``compare`` can check its units. A pickle of it holds them.

        References
        ----------
        Vehtari, Gelman and Gabry (2017), Statistics and Computing 27, 1413-1432.
        """
        if sampler and not refit:
            raise TypeError(f"loo takes {', '.join(sampler)} only as an option of the sampler, with refit=True.")
        with progress_bar.suppressed_if(not progress):
            return self._cross_validator().loo(RefitOptions(seed, n_jobs, progress, sampler) if refit else None)

    def kfold(
        self,
        k: int = 10,
        *,
        by: ByArgument = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
        **sampler: object,
    ) -> ELPDData:
        """K-fold cross-validation: refit without each fold of whole clusters, and score the clusters in it.

        Each refit is the same model, with this fit's knots, encodings, fixed values and priors, default ones included.

        Parameters
        ----------
        k : int
            The number of folds. If there are fewer units than that, each is a fold.
        by : str or array-like, optional
            A column of the data, or a label for each row, that groups whole clusters, such as ``"centre"``. Those
            groups are then the units: each is left out whole, and its rows are scored jointly. The model need not have
            a term for it.
        seed : int or numpy.random.Generator, optional
            A seed gives the same result for any ``n_jobs``, and the same folds for any fit with the same units.
        n_jobs : int, optional
            The number of joblib workers. By default the refits run in turn, each with its chains in parallel.
        progress : bool
            Whether to show a progress bar.
        **sampler
            Options of ``fitbayes`` for the sampler, such as ``method`` and ``target_accept``. By default they are this
            fit's. After ``from_pymc``, or from an older file, only its ``draws`` and ``chains`` are known.

        Returns
        -------
        arviz.ELPDData
            With the totals ``elpd``, ``se`` and ``p``, and with ``elpd_i`` for each unit, whose coordinate ``fold``
            says where it was left out. ``p`` is the excess of this fit's own log score over ``elpd``.

        Raises
        ------
        ValueError
            If the fit was loaded from a file that could not hold its priors or its ``pm.Model``.

        Warns
        -----
        ConvergenceWarning
            If any refits did not converge, or if some unit's Monte Carlo error is above 0.2.
        DataWarning
            As in ``loo``.

        Notes
        -----
        If a fold takes all the rows of a factor's level or of a stratum, its parameters follow their priors in that
        refit. If it takes all those of a level of a group term, that level's effects are integrated over.

        If few draws of a refit predict a unit well, as for an outlier or a large centre, the mean of its likelihood is
        imprecise. That unit is then put back in stages, with a further refit for each, and scored by bridge sampling.

        With frequency weights, the copies of a cluster are spread over the folds. Each has an entry in ``elpd_i``,
        which is their mean, and there is no coordinate ``fold``. Under ``by``, a unit holds all the copies of its rows.

        A custom PyMC model is sampled again with a weight of 0 on the clusters left out. Its other observed variables
        keep all their data.

        ArviZ 0 has no result for k-fold cross-validation, so there the totals are printed under LOO's names.

        References
        ----------
        Vehtari, Gelman and Gabry (2017), Statistics and Computing 27, 1413-1432.
        """
        with progress_bar.suppressed_if(not progress):
            return self._cross_validator().kfold(k, by, RefitOptions(seed, n_jobs, progress, sampler))

    def log_score(self, newdata: TableLike, *, by: ByArgument = None, seed: Seed = 0) -> pd.Series:
        """Return each new cluster's log predictive density: the log of the posterior mean of its likelihood.

        Densities are in the data's unit of time. Higher is better, and ``compare`` takes the scores of several fits.

        Parameters
        ----------
        newdata : DataFrame or dict of arrays
            Rows with outcomes, covariates, clusters and any groups. For a custom PyMC model the outcomes are ``time``
            and ``status`` (with ``start``), or ``lower`` and ``upper``; the rest is as in ``from_pymc``.
        by : str or array-like, optional
            A column of ``newdata``, or a label for each row, that groups whole clusters. Each group is then scored
            jointly.
        seed : int or numpy.random.Generator, optional
            For the integral over the effects of unseen group levels.

        Returns
        -------
        pandas.Series
            By the cluster's label, or by ``by``. Without clusters, it is by subject or by row.

        Warns
        -----
        ConvergenceWarning
            If some score's Monte Carlo error is above 0.2.

        Notes
        -----
        Every cluster is new and has a frailty of its own, even if its label was fitted. The same goes for the levels of
        a ``(1 | g)`` that is integrated out, which are the fit's clusters. So on the fitted rows, the score is the log
        of the posterior mean of ``exp(idata.log_likelihood)``.

        In any other group term, a level that was fitted uses the draws of its effects, and an unseen level's effects
        are integrated over. Clusters in one unseen centre share its effects, so the sum of their scores is not the
        centre's score: for that, pass ``by``.

        With frequency weights, a score is that of one copy of the cluster, and ``compare`` applies the counts. Under
        ``by``, a group holds all the copies of its rows.
        """
        return self._cross_validator().log_score(self._hazard, newdata, by, seed)

    @progress_bar.with_progress("Replicating")
    def posterior_predictive(self, draws: int = 100, *, conditional: bool = False, seed: Seed = None) -> pd.DataFrame:
        """Simulate replicate data sets from the posterior predictive distribution.

        Parameters
        ----------
        draws : int
            The number of replicates, each from a different posterior draw.
        conditional : bool
            By default each replicate has new frailties and random effects. If true, they are drawn given the data.
        seed : int or numpy.random.Generator, optional
            Makes the result reproducible.

        Returns
        -------
        pandas.DataFrame
            ``draw, row, cluster``, then the response: ``time, status``, with ``start`` if the data have it, or
            ``lower, upper``. Recurrent events are replicated over the same follow-up, so their rows vary in number.
            With frequency weights each copy of a cluster is replicated, and numbered in a column ``copy``. With several
            events, a column ``event`` names the one that ended each row.

        Notes
        -----
        Replicates keep the data's covariates, clusters and entry times. A censored row keeps its censoring time. A row
        that had an event draws a later censoring time, from the Kaplan-Meier curve of the censoring times.
        Interval-censored rows are replicated on the pooled visit times.
        """
        model = self._model.expand_counts()
        n_replicates = check_count("draws", draws)
        replicated = replicates.draw_replicates(
            model, self._posterior.parameters, n_replicates, conditional, np.random.default_rng(seed)
        )
        return replicates.to_frame(model, replicated)

    @progress_bar.with_progress("Checking")
    def check(
        self,
        by: str | None = None,
        *,
        draws: int = 100,
        seed: Seed = 0,
        ax: Sequence[Axes] | None = None,
        **style: Any,
    ) -> Figure:
        """Plot a posterior predictive check: the data against replicates simulated from the fit.

        The four panels are Kaplan-Meier curves, events per cluster, dependence within clusters, and the probability
        integral transform. With several events, a panel of cumulative incidence for each event replaces the first and
        the last. The two panels of clusters are left out unless some cluster or group has several rows, or some subject
        has several events.

        Parameters
        ----------
        by : str, optional
            A column of the data. Each of its values gets its own Kaplan-Meier curve.
        draws : int
            The number of replicates.
        seed : int or numpy.random.Generator, optional
            Makes the result reproducible.
        ax : sequence of matplotlib.axes.Axes, optional
            One for each panel. By default, a new figure. Any Axes given for panels that are left out stay blank.
        **style
            ``label``, ``color`` and other line properties of the data's curves, as in ``plot_survival``.

        Returns
        -------
        matplotlib.figure.Figure

        Notes
        -----
        The replicates are those of ``posterior_predictive``. Interval-censored rows are plotted at their midpoints.

        The probability integral transform conditions each row on the rows before it in its cluster, and spreads a
        censored row uniformly over the range of values that its censoring allows. Under the model the values are then
        independent and uniform. The band is conservative, because the parameters were fitted to the same data.
        """
        model = self._model.expand_counts()
        n_replicates = check_count("draws", draws, minimum=2)
        return predictive_check.plot_predictive_check(
            model, self._posterior.parameters, by, n_replicates, np.random.default_rng(seed), ax, CurveStyle(style)
        )

    @cached_property
    def _hazard(self) -> Hazard:
        return self._build_hazard(slice(None))

    def _build_hazard(self, chosen: RowSelection) -> Hazard:
        """Return the hazard under the chosen posterior draws."""
        return build_smooth_hazard(self._model, self._posterior.parameters.take(chosen), PosteriorIntervals())

    def _draw_batches(self) -> Iterator[slice]:
        """Yield slices of the draws, each few enough to evaluate on every fitted row at once."""
        if self.prior_only:
            raise ValueError("These draws are the prior's, so there is no fit to diagnose. Leave out prior_only=True.")
        return progress_bar.track(batch_slices(len(self._posterior.parameters), _BATCH_CELLS // self.n_obs))

    def _point_hazard_batches(self) -> Iterable[Hazard]:
        return map(self._build_hazard, self._draw_batches())

    def _influence(self, by_unit: Model) -> Influence:
        """Return the posterior covariance of each coefficient with each unit's weighted log-likelihood."""
        parameters = self._posterior.parameters
        shifted = parameters.beta - parameters.beta[0]  # so that a fixed coefficient's deviations are exactly 0
        deviations = shifted - shifted.mean(axis=0)
        likelihood = ParametricLikelihood(by_unit)
        products = sum(
            deviations[batch].T @ likelihood.cluster_loglik(parameters.take(batch)) for batch in self._draw_batches()
        )
        return Influence(
            products * by_unit.data.cluster_weights / (len(parameters) - 1), deviations.std(axis=0, ddof=1)
        )

    def _hazard_under_draws(self, draws: int | None, seed: Seed, conditional: bool = False) -> Hazard:
        return self._hazard if draws is None else self._build_hazard(self._posterior.thinned_positions(draws).ravel())

    def _parameter_draws(self, draws: int | None, seed: Seed) -> Parameters:
        return self._posterior.parameters.take(self._posterior.thinned_positions(draws).ravel())

    def _reported_draws(self, options: OutputOptions) -> pd.DataFrame:
        """Return the draws that ``options`` ask for, with a column for each row of the summary."""
        reported = self._posterior.reported_draws()
        return (
            reported.iloc[self._posterior.thinned_positions(options.n_draws).ravel()] if options.n_draws else reported
        )

    def _interval_method_for(self, options: OutputOptions) -> PosteriorIntervals:
        if not options.draws:
            return PosteriorIntervals(options.interval, options.point)
        coords = self._posterior.draw_coords
        in_first_chain, *_ = self._posterior.thinned_positions(options.n_draws)
        return UnreducedDraws(coords | {"draw": coords["draw"][in_first_chain]})

    def _parameters_for_intervals(self) -> tuple[Parameters, PosteriorIntervals]:
        return self._posterior.parameters, PosteriorIntervals()

    def _forecaster(self, newdata: TableLike | None, by: str | None, draws: bool | int, seed: Seed) -> Forecaster:
        if self.prior_only and self._model.frailty_indices.size:
            warn(
                "The parameters are drawn from the prior, but each cluster's frailty is still drawn given its rows, so "
                "this forecast uses the events seen. For the prior alone, sum predict(kind='incidence', start=...)."
            )
        return super()._forecaster(newdata, by, draws, seed)

    def _title(self) -> str:
        return "Prior only, not fitted" if self.prior_only else "Bayesian fit"

    def _loo_unit_note(self) -> list[str]:
        """Return a sentence on which level LOO leaves out, if group terms make that ambiguous."""
        groups = self._model.groups
        data = self._model.data
        if not groups.terms:
            return []
        unit = f"level of {data.cluster_name}" if data.is_clustered else data.cluster_name
        kept = " and ".join(dict.fromkeys(str(term.grouping) for term in groups.latent_terms))
        condition = f", given the effects of {kept} that the others show" if kept else ""
        return [f"LOO leaves out one {unit} at a time{condition}."]

    def _notes(self) -> list[str]:
        posterior = self._posterior
        sample_size = f"{posterior.n_chains} chains of {posterior.n_draws:,} draws, {self.n_divergent} divergent."
        if posterior.importance:
            sample_size = (
                f"{len(posterior.parameters):,} draws by importance sampling: {posterior.importance.describe()}"
            )
        estimated_priors = self.priors.drop(list(self.fixed), errors="ignore")
        return [
            *self._loo_unit_note(),
            *filter(None, [posterior.loadings_warning(), posterior.cure_warning]),
            *f"{sample_size} Priors:".splitlines(),
            *(f"  {label} ~ {prior}" for label, prior in estimated_priors.items()),
        ]

    def _comparison_criterion(self) -> CrossValidation:
        return self._cross_validator().criterion()

    def _file_contents(self) -> SavedFit:
        self._keep_added_groups()
        posterior = self._posterior
        metadata = {
            "priors": self.priors.to_dict(),
            "others": posterior.extra_variable_names,
            "observed": posterior.observed_name,
            "sampler": self._sampler_options,
        }
        groups = posterior.idata_groups(at_any_size=posterior.has_log_likelihood)
        return SavedFit(
            "bayes", self._model, posterior.parameters, self.message, metadata | self._model_source.to_record(), groups
        )


def remember_sampler(fit: BayesFit, tune: int, options: Mapping[str, object]) -> BayesFit:
    """Keep the sampler's options for refits, and return the fit. Only numbers and names suit other data and files."""
    plain = {name: value for name, value in options.items() if isinstance(value, int | float | str)}
    plain.pop("save_warmup", None)
    fit._sampler_options = plain | {"tune": int(tune)}
    return fit


def warn_if_unreliable(fit: BayesFit) -> BayesFit:
    """Warn of non-convergence, weakly identified loadings or a doubtful cure fraction, and return the fit."""
    if not fit.converged:
        warn(f"The sampler did not converge. {fit.message}", ConvergenceWarning)
    if message := fit._posterior.loadings_warning():
        warn(message)
    if message := fit._posterior.cure_warning:
        warn(message)
    return fit
