"""Pooling maximum-likelihood fits by Rubin's rules."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesfrail._types import Array, Seed
from bayesfrail.classical.hypothesis import TestResult
from bayesfrail.ml.fit import MLFit
from bayesfrail.ml.inference.intervals import MLInference
from bayesfrail.ml.inference.wald import WaldApproximation
from bayesfrail.model.layout import Role, select_rows
from bayesfrail.model.model import Model
from bayesfrail.pooling.fit import PooledFit
from bayesfrail.results.compare.api import warn_of_tested_coefficients
from bayesfrail.results.imputations.rubin import (
    MixedNormalDraws,
    PooledEstimate,
    RubinsRules,
    d1_test,
    pool_estimates,
    pool_intervals,
)
from bayesfrail.results.imputations.tables import pool_results
from bayesfrail.results.output import ESTIMATE_COLUMNS, OutputOptions
from bayesfrail.results.uncertainty import covariance_square_root

if TYPE_CHECKING:
    import xarray as xr

_VARIANCE_ROLES = (Role.FRAILTY, Role.GROUP_SDS, Role.CORRELATIONS)


@dataclass(frozen=True, repr=False, kw_only=True)
class FTestResult(TestResult):
    """The result of a test whose ``statistic`` has an F distribution, on ``df`` and ``df_denominator`` degrees."""

    df_denominator: float

    def __repr__(self) -> str:
        return f"{self.name}: F {self.statistic:.4g}, df {self.df} and {self.df_denominator:.1f}, p = {self.pvalue:.3g}"


class PooledMLFit(PooledFit[MLFit]):
    """Maximum-likelihood fits of imputed data sets, pooled by Rubin's rules. ``PooledFit`` lists the attributes."""

    _method_for_draws = MixedNormalDraws

    @staticmethod
    def _engine_options(fit: MLFit) -> dict[str, object]:
        """Return the options of this kind of fit that must be the same in all, by name."""
        return {"method": fit.method, "ties": fit.ties}

    @staticmethod
    def _refit(fit: MLFit, model: Model) -> MLFit:
        """Return the fit of another model with the same options."""
        options = fit._inference.options
        estimator = options.build_estimator(model)
        return MLFit(MLInference(options, estimator, estimator.fit()))

    @property
    def _complete_df(self) -> float:
        """The degrees of freedom with nothing missing: the number of events, less that of estimated parameters."""
        model = self._model
        n_events = sum(event.data.weights.frequencies[event.data.response.has_event].sum() for event in model.events)
        return max(float(n_events) - model.n_free, 1.0)

    def _summarising_method(self, options: OutputOptions, n_sets: Sequence[int]) -> RubinsRules:
        self.fits[0]._interval_method_for(options)  # which refuses interval= and point=
        return RubinsRules(n_sets, self._complete_df)

    def _link_scale_estimates(self) -> tuple[Array, Array]:
        """Return each fit's estimates on their link scales, ``(m, n_parameters)``, and their mean covariance."""
        each = [fit._inference.wald for fit in self.fits]
        return np.array([one.link_scale_estimates for one in each]), np.mean([one.covariance for one in each], axis=0)

    def _pooled_parameters(self) -> PooledEstimate:
        estimates, within = self._link_scale_estimates()
        return pool_estimates(estimates, np.diag(within)[None], self._complete_df)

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
        """Estimates, standard errors and confidence intervals by Rubin's rules, on each parameter's link scale.

        ``theta``, each ``sd`` and each correlation may be on a boundary in some fits. They are averaged as they are,
        and each side of their profile-likelihood intervals is widened by the variance between the imputations.

        Parameters
        ----------
        level : float
            The confidence level.
        var_names, interval, point, draws, seed
            As in ``MLFit.summary``. Each fit's draws are a chain.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            ``estimate, se, lower, upper`` by parameter, with Barnard and Rubin's degrees of freedom, ``df``, and the
            fraction of missing information, ``fmi``.
        """
        options = OutputOptions(interval, point, draws, seed)
        method = self._pooled_interval_method(options)
        if draws:
            chains = [fit.summary(var_names=var_names, **vars(own)) for fit, own in self._fits_with_options(options)]
            return pool_results(chains, method, self.fits[0]._point_hazard, "value", level)
        each = [fit.summary(level) for fit in self.fits]
        model = self._model
        layout = model.layout
        pooled = self._pooled_parameters()
        # An interval of one standard error on each side, if that is the t interval's half-width, is the t interval.
        table = WaldApproximation(layout, pooled.estimate, np.diag(pooled.se**2)).summary_table(1, {})
        widened = WaldApproximation(layout, pooled.estimate, np.diag(pooled.half_width(level) ** 2))
        table[["lower", "upper"]] = widened.summary_table(1, {})[["lower", "upper"]]
        for block in (block for role in _VARIANCE_ROLES for block in layout.blocks_with_role(role)):
            intervals = np.array([one.loc[block.labels, ESTIMATE_COLUMNS].to_numpy().T for one in each])
            summary, _ = pool_intervals(intervals, level, self._complete_df)
            table.loc[block.labels, ESTIMATE_COLUMNS] = summary.clip(*block.bounds).T
        for fit in self.fits:
            unidentified = table.index[fit._inference.unidentified_loading_indices]
            table.loc[unidentified, ESTIMATE_COLUMNS] = np.nan, -np.inf, np.inf
        table = table.assign(df=pooled.df, fmi=pooled.fmi)
        table.loc[model.is_fixed] = each[0].loc[model.is_fixed].reindex(columns=table.columns)
        return select_rows(table, var_names)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, each with its t test.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            The coefficients' rows of ``summary``, with the statistic ``t`` and its ``pvalue``.
        """
        table = self.summary(level)
        is_fixed = self._model.is_fixed
        table["t"] = table["estimate"] / table["se"].mask(is_fixed)
        table["pvalue"] = np.where(is_fixed, np.nan, self._pooled_parameters().pvalue)
        table = table.iloc[self._model.covariate_indices]
        self._warn_of_inference(table.index)
        return table

    def vcov(self) -> pd.DataFrame:
        """The total covariance of the estimates: that within the imputations, and that between them.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each row of ``summary``.
        """
        estimates, within = self._link_scale_estimates()
        m = len(estimates)
        deviations = np.where(self._model.is_fixed, 0.0, estimates - estimates.mean(axis=0))
        total = within + (1 + 1 / m) * deviations.T @ deviations / (m - 1)
        return WaldApproximation(self._model.layout, estimates.mean(axis=0), total).vcov()

    def wald_test(self, terms: str | list[str] | None = None) -> FTestResult:
        """The pooled Wald test, D1, that some coefficients are all 0.

        Parameters
        ----------
        terms : str or list of str, optional
            As in ``MLFit.wald_test``. By default, every estimated coefficient.

        Returns
        -------
        FTestResult
            The F ``statistic``, its degrees of freedom ``df`` and ``df_denominator``, and the ``pvalue``.
        """
        indices = self.fits[0]._tested_indices(terms)
        self._warn_of_inference([self._model.layout.labels[index] for index in indices])
        estimates, within = self._link_scale_estimates()
        root = covariance_square_root(within[np.ix_(indices, indices)])
        deviations = root.T if root.size else np.full((1, len(indices)), np.nan)
        test = d1_test(estimates[:, indices], deviations, self._complete_df)
        return FTestResult(
            "Pooled Wald test",
            test["statistic"],
            int(test["df"]) or len(indices),
            test["pvalue"],
            df_denominator=test["df_denominator"],
        )

    def _kendall_tau(self, level: float, options: OutputOptions) -> pd.Series | xr.DataArray:
        if not options.is_default:
            method = self._pooled_interval_method(options)
            chains = [fit._kendall_tau(level, own) for fit, own in self._fits_with_options(options)]
            return pool_results(chains, method, self.fits[0]._point_hazard, "value", level)
        intervals = np.array([fit.kendall_tau(level) for fit in self.fits])
        summary, _ = pool_intervals(intervals, level, self._complete_df)
        return pd.Series(summary.clip(0, 1), ESTIMATE_COLUMNS, name="kendall_tau")

    def _warn_of_inference(self, labels: Iterable[str]) -> None:
        self._warn_unless_converged()
        cautions = {label: text for fit in self.fits for label, text in fit._coefficient_warnings.items()}
        warn_of_tested_coefficients(cautions, labels)

    def _notes(self) -> list[str]:
        notes = ["By Rubin's rules. fmi is the fraction of missing information."]
        notes += dict.fromkeys(filter(None, (fit._inference.warning_message() for fit in self.fits)))
        indices = np.concatenate([fit._inference.boundary_indices for fit in self.fits])
        for index, count in zip(*np.unique(indices, return_counts=True)):
            notes.append(f"{self._model.layout.labels[index]} is on its boundary in {count} of {len(self.fits)} fits.")
        return notes
