"""``MLFit``, the result of ``fitfrail``."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from bayesfrail._runtime import progress_bar
from bayesfrail._runtime.parallel import run_replicates
from bayesfrail._types import Array, Seed
from bayesfrail.classical.hypothesis import TestResult, chi_squared_test
from bayesfrail.errors import ConvergenceWarning, check_count, warn
from bayesfrail.likelihood import sandwich
from bayesfrail.ml.choose_estimator import EstimatorOptions
from bayesfrail.ml.inference import few_groups
from bayesfrail.ml.inference.bootstrap import Bootstrap, fit_bootstrap_replicate
from bayesfrail.ml.inference.draws import DEFAULT_N_DRAWS, NormalDraws
from bayesfrail.ml.inference.intervals import MLInference
from bayesfrail.ml.inference.wald import tested_coefficient_indices
from bayesfrail.model.layout import Role, select_rows
from bayesfrail.model.model import Model
from bayesfrail.model.nesting import refuse_unidentified_loadings
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.compare.api import likelihood_ratio_test, warn_of_ignored_clusters, warn_of_tested_coefficients
from bayesfrail.results.compare.criteria import InformationCriteria
from bayesfrail.results.diagnostics.influence import Influence
from bayesfrail.results.fit import Fit
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.output import ESTIMATE_COLUMNS, OutputOptions, label_summary
from bayesfrail.results.uncertainty import CovarianceRoot, DeltaMethod, UnreducedDraws

if TYPE_CHECKING:
    import xarray as xr

    from bayesfrail.results.saving.contents import SavedFit

_INFINITE_THETA = 1e5  # stands in for an infinite end of an interval, in Kendall's tau


def _sample_size(model: Model) -> float:
    """Return the sample size for BIC: the weighted count of rows or, if ``subject`` names them, of subjects."""
    counts = model.data.weights.raw
    return counts.sum() if model.data.subject_column is None else counts[model.subjects.first_rows].sum()


class MLFit(Fit):
    """A fit by maximum likelihood, as ``fitfrail`` and ``load`` return it.

    Attributes
    ----------
    converged : bool
        False if the likelihood has no finite maximum, or Laplace's approximation to a random-effects term has failed.
    message : str
        Why the fit did not converge, if it did not.
    loglik, aic, bic : float
        The log-likelihood and information criteria. With the nonparametric baseline they are on the scale of Cox's
        partial likelihood: ``loglik`` is the full log-likelihood plus ``sum(d - d log d)``, where ``d`` is the number
        of events at each event time. The sample size in BIC is the number of rows, or of the subjects that ``subject``
        names. With sampling weights there is no likelihood, so the criteria are NaN.
    n_parameters : int
        The number of rows of ``summary()`` that are estimated.
    fixed : dict
        The values of the parameters that are not estimated, by label.
    n_obs, n_events, n_clusters, n_dropped : int
        The numbers of rows fitted, events, clusters and rows dropped, ignoring any weights. Without ``cluster()``, each
        row is a cluster.
    formula, baseline, frailty, effects, method, ties : str
        The options of the fit. With several events, ``formula``, ``baseline``, ``effects`` and ``knots`` are
        dicts by event.
    knots : list of float or None
        A flexible baseline's inner knots.
    recurrent : list of str
        The names of the recurrent events.
    """

    def __init__(self, inference: MLInference) -> None:
        model = inference.model
        super().__init__(model, inference.estimate.message)
        self._inference = inference
        self.method = inference.options.method
        self.ties = inference.options.ties
        self.loglik = inference.estimator.loglik(inference.estimate)
        self.n_parameters = model.n_free
        self.aic = self.bic = math.nan
        if not model.data.weights.is_sampling:
            self.aic = 2 * self.n_parameters - 2 * self.loglik
            self.bic = self.n_parameters * math.log(_sample_size(model)) - 2 * self.loglik

    @property
    def on_boundary(self) -> bool:
        """Whether ``theta``, an ``sd`` or a correlation is estimated at an end of its range, such as no frailty."""
        return bool(self._inference.boundary_indices.size)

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
        """Estimates, standard errors and confidence intervals.

        ``theta``, each ``sd`` and the correlation of two random effects have profile-likelihood intervals. The others
        are Wald intervals, on the log scale for a positive parameter. With sandwich standard errors, as under
        ``method="score"``, ``theta`` has a Wald interval on a cube-root scale, unless it is on a boundary.

        Parameters
        ----------
        level : float
            The confidence level of the intervals.
        var_names : str or list of str, optional
            The variables or rows to report, such as ``"beta"`` or ``"beta[trt]"``; ``"~u"`` leaves one out. By default,
            all.
        interval, point, draws, seed
            As in ``predict``.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            ``estimate, se, lower, upper`` by parameter. The baseline's parameters describe a subject whose covariates
            are 0.
            With ``draws``, an array over ``chain, draw, parameter``.

        Notes
        -----
        If ``theta`` is estimated on a boundary, the other standard errors treat it as known. Its own ``se`` is then the
        length of its 95% profile interval divided by 1.96. Its draws do not vary, and there is a warning.
        """
        options = OutputOptions(interval, point, draws, seed)
        if options.is_default:
            return select_rows(self._inference.summary_table(level), var_names)
        parameters, method = self._parameters_for(options)
        with np.errstate(over="ignore"):
            values = self._model.to_reported(parameters)
        values[:, self._inference.unidentified_loading_indices] = np.nan
        self._warn_of_boundary_draws(np.flatnonzero((values == values[0]).all(axis=0) & ~self._model.is_fixed))
        chosen = select_rows(pd.DataFrame(values.T, self._model.layout.labels), var_names)
        return label_summary(method, "value", chosen.to_numpy().T, {"parameter": chosen.index})

    def _warn_of_boundary_draws(self, indices: Array) -> None:
        """Warn that the parameters at these positions of the layout are the same in every draw."""
        if indices.size:
            warn(
                f"The draws hold {', '.join(self._model.layout.labels[index] for index in indices)} at the estimate, "
                "since the normal approximation fails on a boundary. Read the interval in summary(), or use fitbayes."
            )

    def vcov(self) -> pd.DataFrame:
        """The variance-covariance matrix of the estimates.

        Returns
        -------
        pandas.DataFrame
            With a row and a column for each row of ``summary()``.
        """
        return self._inference.wald.vcov()

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, each with its Wald test.

        Parameters
        ----------
        level : float
            The confidence level of the intervals.

        Returns
        -------
        pandas.DataFrame
            The coefficients' rows of ``summary()``, with ``z`` and a two-sided ``pvalue``.
        """
        table = self.summary(level).iloc[self._model.covariate_indices]
        warn_of_tested_coefficients(self._coefficient_warnings, table.index)
        z = table["estimate"] / table["se"].mask(table.index.isin(self.fixed))
        return table.assign(z=z, pvalue=2 * special.ndtr(-z.abs()))

    def frailties(
        self,
        level: float = 0.95,
        *,
        interval: str = "eti",
        point: str = "mean",
        draws: bool | int = False,
        seed: Seed = 0,
    ) -> pd.DataFrame | xr.DataArray:
        """Each cluster's frailty given its data: the empirical Bayes estimate.

        The model's parameters are treated as known. That makes the intervals too narrow if there are few clusters, or
        if the clusters are large for their number. There is then a warning. In ``draws``, the parameters vary too.

        Parameters
        ----------
        level : float
            The probability of each interval.
        interval, point, draws
            As in ``predict``.
        seed : int or numpy.random.Generator, optional
            As in ``predict``. In either kind of fit, it also seeds the draws of the frailties given the parameters.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            ``estimate, lower, upper`` by cluster: the conditional mean and an equal-tailed interval.
            With ``draws``, an array over ``chain, draw`` and the clusters: one frailty for each draw of the parameters.
        """
        result = super().frailties(level, interval=interval, point=point, draws=draws, seed=seed)
        if not draws:
            few_groups.check_frailty_intervals(self._model, result, level)
        return result

    def group_effects(
        self,
        level: float = 0.95,
        *,
        interval: str = "eti",
        point: str = "mean",
        draws: bool | int = False,
        seed: Seed = 0,
    ) -> pd.DataFrame | xr.DataArray:
        """The estimated random effects: what each level of each group term adds to the linear predictor.

        The model's parameters are treated as known. That makes the intervals too narrow if there are few groups, or if
        the groups are large for their number. There is then a warning. In ``draws``, the parameters vary too.

        Parameters
        ----------
        level : float
            The probability of each interval.
        interval, point, draws
            As in ``predict``.
        seed : int or numpy.random.Generator, optional
            As in ``predict``. In either kind of fit, it also seeds the draws of an intercept that is integrated out.
            A conditional prediction draws such an intercept separately, so do not pair the two draw by draw.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            ``term, level, estimate, lower, upper``, where ``term`` is such as ``"1|centre"`` or ``"trt|centre"``. The
            estimate is the conditional mode or, for an intercept that is integrated out, the conditional median.
            With ``draws``, an array over ``chain, draw, term, level``. It is NaN where a term lacks a level, and the
            levels are text if their types differ.
        """
        result = super().group_effects(level, interval=interval, point=point, draws=draws, seed=seed)
        if not draws:
            few_groups.check_group_effect_intervals(self._model, result, level)
        return result

    @property
    def _coefficient_warnings(self) -> dict[str, str]:
        """The warning for each coefficient that rests on too few groups, by its label."""
        return {label: warning.message for warning in self._inference.few_groups_warnings for label in warning.labels}

    def _warn_of_inference(self, labels: Iterable[str]) -> None:
        self._warn_unless_converged()
        warn_of_tested_coefficients(self._coefficient_warnings, labels)

    @progress_bar.with_progress("Testing")
    def frailty_test(self) -> TestResult:
        """The likelihood-ratio test of no frailty, against an equal mixture of 0 and chi-squared(1).

        Returns
        -------
        TestResult
            With ``statistic``, ``df`` and ``pvalue``.

        References
        ----------
        Self and Liang (1987), Journal of the American Statistical Association 82, 605-610.
        """
        if not self._model.frailty_indices.size:
            remedy = "Add cluster() to the formula, or pass frailty=."
            if self._model.groups.terms:
                remedy = "To test a group term, use lrtest with a fit that lacks it."
            raise ValueError(f"This model has no frailty to test. {remedy}")
        label = self._model.layout.labels[self._model.frailty_indices.item()]
        if label in self.fixed:
            raise ValueError(
                f"{label} is fixed, so there is no estimate to test. Use lrtest with a fit in which it is not."
            )
        refuse_unidentified_loadings(self._model)
        self._model.data.weights.require_likelihood("Read the interval of theta in summary() instead.")
        self._warn_unless_converged()
        statistic = self._inference.estimator.frailty_lr_statistic(self._inference.estimate)
        return likelihood_ratio_test("Likelihood-ratio test of no frailty", statistic, 1, n_on_boundary=1)

    def _tested_indices(self, terms: str | list[str] | None) -> Array:
        """Return the positions in the layout of the estimated coefficients of some terms, or of all."""
        indices = self._model.covariate_indices
        if terms is not None:
            indices = tested_coefficient_indices(self._model, [terms] if isinstance(terms, str) else list(terms))
        indices = indices[~self._model.is_fixed[indices]]
        if not indices.size:
            raise ValueError("There are no coefficients to test.")
        return indices

    def wald_test(self, terms: str | list[str] | None = None) -> TestResult:
        """The Wald test that some coefficients are all 0.

        Parameters
        ----------
        terms : str or list of str, optional
            Each a coefficient, as ``"age"`` or ``"beta[age]"``, or a whole term of the formula, as ``"celltype"`` or
            ``"bs(age, df=4)"``. By default every coefficient is tested. Fixed ones never are. With several
            events, a term is tested in every event that has it, unless a prefix names one, as in ``"death::age"``.
            Other terms that contain the same covariate, such as ``age:sex`` or ``I(age**2)``, are not included, and a
            warning lists them. A label such as ``"beta[age]"`` gets no warning.

        Returns
        -------
        TestResult
            With ``statistic``, ``df`` and ``pvalue``.

        Examples
        --------
        >>> import bayesfrail as bf
        >>> fit = bf.fitfrail("Surv(time, status) ~ karno + celltype", bf.load_dataset("veteran"))
        >>> fit.wald_test("celltype").df
        3
        """
        indices = self._tested_indices(terms)
        self._warn_unless_converged()
        warn_of_tested_coefficients(self._coefficient_warnings, [self._model.layout.labels[index] for index in indices])
        return chi_squared_test("Wald test", self._inference.wald.statistic(indices), len(indices))

    @progress_bar.with_progress("Testing")
    def lr_test(self) -> TestResult:
        """The likelihood-ratio test that every estimated coefficient is 0.

        It ignores the clustering of a cluster-robust fit, and warns if some cluster has more than one event. Use
        ``wald_test`` there.

        Returns
        -------
        TestResult
            With ``statistic``, ``df`` and ``pvalue``.
        """
        indices = self._model.covariate_indices
        df = int((~self._model.is_fixed[indices]).sum())
        if not df:
            raise ValueError("There are no coefficients to test.")
        self._model.data.weights.require_likelihood("Use wald_test().")
        self._warn_unless_converged()
        estimator = self._inference.estimator
        if self._model.ignores_dependence:
            warn_of_ignored_clusters(self._model)
        warn_of_tested_coefficients(self._coefficient_warnings, self._model.layout.labels)
        best = estimator.likelihood_maximum(self._inference.estimate)
        null = estimator.restricted_maximum(indices, best)
        return likelihood_ratio_test("Likelihood-ratio test", 2 * (best.value - null.value), df)

    def _influence(self, by_unit: Model) -> Influence:
        estimate = self._inference.estimate
        coefficients = by_unit.layout.indices(Role.COEFFICIENTS)
        influence = np.full((len(coefficients), len(by_unit.data.cluster_labels)), np.nan)
        estimator = self._inference.options.build_estimator(by_unit)
        if self.converged:
            of_all_copies = estimator.cluster_influence(estimate) * np.sqrt(by_unit.data.cluster_frequencies)
            influence = estimator.coordinates.to_beta(of_all_copies.T).T
        return Influence(influence, np.sqrt(np.diag(self._inference.wald.covariance)[coefficients]))

    def bootstrap(
        self, reps: int = 200, *, seed: Seed = None, n_jobs: int | None = None, progress: bool = True
    ) -> Bootstrap:
        """Cluster bootstrap: refit many times, with independent exponential weights on the clusters.

        Parameters
        ----------
        reps : int
            The number of refits.
        seed : int or numpy.random.Generator, optional
            A seed gives the same result for any ``n_jobs``.
        n_jobs : int, optional
            The number of joblib workers.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        Bootstrap
            With ``estimates``, ``n_failed``, ``summary()`` and ``vcov()``.
        """
        if self._model.groups.latent_terms:
            raise ValueError(
                f"The bootstrap needs independent clusters, which {self._model.groups.latent_terms[0]} ties together. "
                "Use the intervals of summary(), or refit data from gendata with simfrail."
            )
        self._warn_unless_converged()
        reps = check_count("reps", reps, minimum=2)
        model = self._model
        inference = self._inference
        remedy = "Those of summary() are better, from a fit with a frailty and method='ml'."
        caution = (
            sandwich.few_clusters_warning(model.data, "Bootstrap errors", remedy) if model.data.is_clustered else ""
        )
        if caution:
            warn(caution)

        task = partial(fit_bootstrap_replicate, model, inference.options, inference.estimate)
        estimates = pd.DataFrame(
            run_replicates(task, reps, seed, n_jobs, progress, "Bootstrap"), columns=model.layout.labels
        )
        n_failed = int(estimates.isna().any(axis=1).sum())
        if n_failed:
            warn(
                f"{n_failed} of {reps} bootstrap replicates did not converge, and are missing from the summary.",
                ConvergenceWarning,
            )
        (original_estimates,) = model.to_reported(inference.point_estimate)
        return Bootstrap(pd.Series(original_estimates, model.layout.labels), estimates, n_failed)

    @property
    def _hazard(self) -> Hazard:
        return self._inference.hazard

    @property
    def _point_hazard(self) -> Hazard:
        return self._inference.point_hazard

    @property
    def _hazard_with_group_effects(self) -> Hazard:
        return self._inference.hazard_in_fitted_groups

    @property
    def _hazard_for_random_effects(self) -> Hazard:
        return self._inference.hazard_given_parameters

    def _hazard_over_spans(self, conditional: bool) -> Hazard:
        return self._inference.bridged_hazard_in_fitted_groups if conditional else self._inference.bridged_hazard

    def _hazard_under_draws(self, draws: int | None, seed: Seed, conditional: bool = False) -> Hazard:
        return NormalDraws(self._inference, draws, seed).hazard(conditional)

    def _parameter_draws(self, draws: int | None, seed: Seed) -> Parameters:
        return NormalDraws(self._inference, draws, seed).parameters

    def _interval_method_for(self, options: OutputOptions) -> UnreducedDraws:
        if options.changes_summary:
            raise ValueError(
                "interval= and point= summarise a posterior, and this fit is by maximum likelihood. Use fitbayes, or "
                "summarise the result of draws=1000."
            )
        return UnreducedDraws({"chain": range(1), "draw": range(options.n_draws or DEFAULT_N_DRAWS)})

    @property
    def _has_efron_ties(self) -> bool:
        return self._inference.options.is_efron

    def _parameters_for_intervals(self) -> tuple[Parameters, DeltaMethod]:
        covariance_root = CovarianceRoot.from_covariance(self._inference.estimate.covariance)
        return self._inference.perturbed_parameters(covariance_root), DeltaMethod(covariance_root.is_known)

    def _kendall_tau(self, level: float, options: OutputOptions) -> pd.Series | xr.DataArray:
        if not options.is_default:
            draws = super()._kendall_tau(level, options)
            self._warn_of_boundary_draws(np.intersect1d(self._inference.boundary_indices, self._model.frailty_indices))
            return draws
        thetas = [*self._inference.point_estimate.theta, *self._inference.theta_interval(level)]
        tau, *ends = self._model.frailty.kendall_tau(np.minimum(thetas, _INFINITE_THETA))
        return pd.Series([tau, *np.sort(ends)], ESTIMATE_COLUMNS, name="kendall_tau")

    def _title(self) -> str:
        return f"Fit by {self._inference.estimator.description}"

    def _notes(self) -> list[str]:
        notes = [f"log-likelihood {self.loglik:.3f}, AIC {self.aic:.2f}"]
        if self._model.data.weights.is_sampling:
            notes = [f"weighted log-likelihood {self.loglik:.3f}", "Errors are robust to the sampling weights."]
        if self._model.ignores_clusters:
            notes.append("Errors are robust to clustering. The log-likelihood and AIC ignore it.")
        caution = self._inference.warning_message()
        if caution:
            notes.append(caution)
        notes += [warning.message for warning in self._inference.few_groups_warnings if warning.is_random_slope]
        return [*notes, *map(self._boundary_note, self._inference.boundary_indices)]

    def _boundary_note(self, index: int) -> str:
        model = self._model
        label = model.layout.labels[index]
        (values,) = model.to_reported(self._inference.point_estimate)
        if index in model.layout.indices(Role.GROUP_SDS):
            meaning = "the data show no variation between these groups"
        elif index in model.layout.indices(Role.CORRELATIONS):
            meaning = "the data show fewer ways of varying than the term has" if values[index] else "it is undefined"
        else:
            meaning = (
                "the data show no frailty"
                if values[index] == model.frailty.null_theta
                else "this distribution allows no more"
            )
        return f"{label} is on its boundary: {meaning}."

    def _comparison_criterion(self) -> InformationCriteria:
        estimator = self._inference.estimator
        criteria = self.loglik, self.aic, self.bic
        return InformationCriteria(
            self._model,
            *criteria,
            self.ties,
            estimator.is_maximum_likelihood,
            self._model.ignores_dependence,
            self._coefficient_warnings,
        )

    def _file_contents(self) -> SavedFit:
        from bayesfrail.results.saving import estimate as saved_estimate
        from bayesfrail.results.saving.contents import SavedFit

        inference = self._inference
        coordinates = inference.estimator.coordinates
        dataset = saved_estimate.to_dataset(self._model, coordinates, inference.estimate, inference.covariance_root)
        details = {"method": self.method, "ties": self.ties}
        return SavedFit(
            "ml", self._model, inference.point_estimate, self.message, details, {saved_estimate.NETCDF_GROUP: dataset}
        )


def restore(saved: SavedFit) -> MLFit:
    """Rebuild a maximum-likelihood fit from the contents of its file."""
    from bayesfrail.results.saving import estimate as saved_estimate

    options = EstimatorOptions(saved.metadata["method"], saved.metadata["ties"])
    estimator = options.build_estimator(saved.model)
    estimate, covariance_root = saved_estimate.from_dataset(saved, estimator.coordinates)
    return MLFit(MLInference(options, estimator, estimate, covariance_root))
