"""Pooling Bayesian fits: their draws together, with convergence judged within each fit."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail._runtime import compat
from bayesfrail._types import Seed
from bayesfrail.bayes.fit import BayesFit, summarise_draws
from bayesfrail.bayes.model.priors.user_priors import prior_to_record
from bayesfrail.bayes.model_source import FormulaModelSource
from bayesfrail.bayes.posterior import Posterior
from bayesfrail.bayes.sampling.importance.scope import NUTS
from bayesfrail.bayes.sampling.nuts import SamplerSettings
from bayesfrail.bayes.sampling.sampler import Sampler
from bayesfrail.model.layout import select_rows
from bayesfrail.model.model import Model
from bayesfrail.pooling.fit import PooledFit
from bayesfrail.results.imputations.rubin import warn_of_narrow_mixture
from bayesfrail.results.imputations.tables import TabulatedDraws
from bayesfrail.results.output import OutputOptions, label_summary
from bayesfrail.results.uncertainty import PosteriorIntervals

if TYPE_CHECKING:
    from bayesfrail._runtime.compat import ArviZData

_DEFAULT_TUNE = 1000  # for a fit from a file that does not record it


def _thin(fit: BayesFit, n_chains: int, n_draws: int) -> BayesFit:
    """Return a fit with only its first ``n_chains``, each thinned evenly to ``n_draws``."""
    posterior = fit._posterior
    if (posterior.n_chains, posterior.n_draws) == (n_chains, n_draws):
        return fit
    positions = posterior.thinned_positions(n_draws * posterior.n_chains)[:n_chains]
    groups = {
        name: group.isel(chain=slice(n_chains), draw=positions[0]).assign_coords(draw=np.arange(n_draws))
        for name, group in posterior.sample_groups.items()
    }
    parameters = posterior.parameters.take(positions.ravel())
    return BayesFit(Posterior(fit._model, parameters, groups, posterior.extra_variable_names), {}, fit._model_source)


class _TabulatingFit(BayesFit):
    """A view of one of ``n_fits`` fits, whose tables under ``draws=True`` hold the draws."""

    def __init__(self, fit: BayesFit, n_fits: int) -> None:
        vars(self).update(vars(fit), _hazard=fit._hazard)
        self._n_fits = n_fits

    def _interval_method_for(self, options: OutputOptions) -> TabulatedDraws:
        return TabulatedDraws(len(self._posterior.parameters), self._n_fits)


class PooledBayesFit(PooledFit[BayesFit]):
    """Bayesian fits of imputed data sets, with their draws together. ``PooledFit`` lists the attributes."""

    @staticmethod
    def _engine_options(fit: BayesFit) -> dict[str, object]:
        """Return the options that must be the same in all the fits, by name. Raise if this one cannot be pooled."""
        source = fit._model_source
        if not isinstance(source, FormulaModelSource):
            raise ValueError(
                "pool takes fits of a formula, and cannot tell whether hand-written PyMC models are the same. Give "
                "the missing values a prior in the model, or join the fits' draws=True with xarray.concat."
            )
        if fit.prior_only:
            raise ValueError("These draws are the prior's, so there is no fit to pool. Leave out prior_only=True.")
        records = {key: None if dist is None else prior_to_record(dist) for key, dist in source.given_priors.items()}
        # A prior that has no record, such as one with a hyperprior, is known only by its description.
        described = [text for label, text in fit.priors.items() if any(key in str(label) for key in records)]
        return {"priors": described if None in records.values() else records}

    @staticmethod
    def _refit(fit: BayesFit, model: Model) -> BayesFit:
        """Return the fit of another model with the same priors and options, seeded by the draws of ``fit``."""
        posterior = fit._posterior
        original = cast(FormulaModelSource, fit._model_source)
        source = FormulaModelSource(model, original.given_priors, original.has_heavy_tails)
        priors = source._priors()
        options = dict(fit._sampler_options)
        settings = SamplerSettings(
            draws=posterior.n_draws,
            tune=cast(int, options.pop("tune", _DEFAULT_TUNE)),
            chains=posterior.n_chains,
            cores=None,
            seed=zlib.crc32(posterior.parameters.beta.tobytes()) // 2,
            progress=False,
            method=cast(str, options.pop("method", NUTS)),
        )
        sample = Posterior.from_sampler_output(priors, Sampler(priors).run(settings, options))
        return BayesFit(sample, priors.prior_strings(), source, fit._sampler_options)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("idata", "_balanced_fits")}

    @cached_property
    def _balanced_fits(self) -> Sequence[BayesFit]:
        n_chains = min(fit._posterior.n_chains for fit in self.fits)
        n_draws = min(fit._posterior.n_draws for fit in self.fits)
        return [_thin(fit, n_chains, n_draws) for fit in self.fits]

    def _summarising_method(self, options: OutputOptions, n_sets: Sequence[int]) -> PosteriorIntervals:
        return PosteriorIntervals(options.interval, options.point)

    def _fits_for_tables(self, options: OutputOptions) -> list[tuple[BayesFit, OutputOptions]]:
        requests = self._fits_with_options(options)
        if options.draws:
            return requests
        return [(_TabulatingFit(fit, len(requests)), OutputOptions(draws=True, seed=own.seed)) for fit, own in requests]

    @cached_property
    def idata(self) -> ArviZData:
        """The draws for ArviZ, with the chains of each fit in turn. The coordinate ``imputation`` says whose each is.

        Chains of different imputations should differ, so read R-hat in ``summary``, and not from ArviZ.
        """
        each = [fit._posterior.sample_groups for fit in self._balanced_fits]
        imputation = np.arange(len(each)).repeat(self._balanced_fits[0]._posterior.n_chains)
        coords = {"chain": np.arange(len(imputation)), "imputation": ("chain", imputation)}
        groups = {}
        for name in each[0]:
            parts = [own[name].assign_coords(draw=np.arange(own[name].sizes["draw"])) for own in each]
            shared = [key for key in parts[0].data_vars if all(key in part for part in parts)]
            groups[name] = xr.concat([part[shared] for part in parts], "chain", join="exact").assign_coords(coords)
        return compat.make_inference_data(groups)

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
        """Return posterior means, standard deviations and credible intervals, from the draws of all the fits.

        Parameters
        ----------
        level : float
            The probability in each interval.
        var_names, interval, point, draws, seed
            As in ``BayesFit.summary``.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            As from ``BayesFit.summary``. ``r_hat`` is the largest within any one fit, and the effective sample sizes
            are summed over the fits.
        """
        options = OutputOptions(interval, point, draws, seed)
        method = self._pooled_interval_method(options)
        reported = pd.concat(
            [fit._reported_draws(own) for fit, own in self._fits_with_options(options)], ignore_index=True
        )
        reported = select_rows(reported.T, var_names).T
        if draws:
            return label_summary(method, "value", reported.to_numpy(), {"parameter": reported.columns})
        summed = sum(fit._posterior.convergence_table for fit in self._balanced_fits)
        r_hat = np.max([fit._posterior.convergence_table["r_hat"] for fit in self.fits], axis=0)
        return summarise_draws(reported, method, level).join(cast(pd.DataFrame, summed).assign(r_hat=r_hat))

    def _warn_of_inference(self, labels: Iterable[str]) -> None:
        self._warn_unless_converged()

    def _warn_of_few_imputations(self) -> None:
        warn_of_narrow_mixture(np.array([fit._posterior.reported_draws() for fit in self._balanced_fits]))

    def _notes(self) -> list[str]:
        kept = self._balanced_fits[0]._posterior
        n_divergent = sum(fit.n_divergent for fit in self.fits)
        cautions = [
            text for fit in self.fits for text in (fit._posterior.loadings_warning(), fit._posterior.cure_warning)
        ]
        sample = f"{kept.n_chains} chains of {kept.n_draws:,} draws from each fit, {n_divergent} divergent."
        if pareto_k := [fit.pareto_k for fit in self.fits if fit.pareto_k is not None]:
            sample += f" Importance sampling made {len(pareto_k)} of the fits, with Pareto k up to {max(pareto_k):.2f}."
        return [*dict.fromkeys(filter(None, cautions)), f"{sample} r_hat is the largest within a fit."]
