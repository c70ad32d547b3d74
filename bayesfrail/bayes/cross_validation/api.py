"""The work behind a Bayesian fit's ``loo``, ``kfold`` and ``log_score``, and what ``compare`` needs of each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail._runtime import compat, progress_bar
from bayesfrail._types import Array, Seed, TableLike
from bayesfrail.bayes.cross_validation import loo, new_data
from bayesfrail.bayes.cross_validation.refits import FoldScorer
from bayesfrail.bayes.cross_validation.scores import UnitLikelihood
from bayesfrail.bayes.cross_validation.units import ByArgument, Units, deal_into_folds
from bayesfrail.bayes.distributions.cluster_dims import CLUSTER_DIM, storable_labels
from bayesfrail.bayes.model_source import ModelSource
from bayesfrail.bayes.posterior import Posterior
from bayesfrail.bayes.sampling import options as sampler_options
from bayesfrail.bayes.sampling.importance import scope
from bayesfrail.bayes.sampling.nuts import DEFAULT_TUNE, MIN_DRAWS, SamplerSettings
from bayesfrail.errors import ConvergenceWarning, check_count, warn
from bayesfrail.io import columns
from bayesfrail.results.compare.elpd import CrossValidation, Elpd, log_score_series
from bayesfrail.results.hazards.base import Hazard

if TYPE_CHECKING:
    from arviz import ELPDData


class RefitOptions(NamedTuple):
    """How a user wants refits to run. ``sampler`` overrides the fit's own settings."""

    seed: Seed
    n_jobs: int | None
    progress: bool
    sampler: Mapping[str, object]


def _to_elpd(result: ELPDData, n_unreliable: int) -> Elpd:
    return Elpd(result.elpd, result.se, result.p, np.array(result.elpd_i), n_unreliable)


@dataclass(frozen=True)
class CrossValidator:
    """The means of scoring one fit's predictions. ``sampler`` has the options that it was sampled with, if known."""

    posterior: Posterior
    source: ModelSource
    sampler: Mapping[str, object]
    converged: bool

    def _fold_scorer(self, units: Units, overrides: Mapping[str, object], has_influential_units: bool) -> FoldScorer:
        """Return the scorer of refits, or raise if the model cannot be refitted with these options."""
        sampler_options.refuse_misnamed(overrides)
        posterior = self.posterior
        options: dict[str, Any] = {**self.sampler, **overrides}
        method = scope.check_method(options.pop("method", scope.NUTS))
        if method == scope.IMPORTANCE:
            scope.refuse_nuts_options(
                [name for name in overrides if name not in ("method", "draws", "chains", "cores")]
            )
        cores = options.pop("cores", None)
        settings = SamplerSettings(
            draws=check_count("draws", options.pop("draws", posterior.n_draws), MIN_DRAWS),
            tune=check_count("tune", options.pop("tune", DEFAULT_TUNE)),
            chains=check_count("chains", options.pop("chains", posterior.n_chains)),
            cores=None if cores is None else check_count("cores", cores),
            seed=0,  # each refit has its own
            progress=False,
            method=method,
        )
        refitter = self.source.refitter(options)
        return FoldScorer(posterior.model, posterior.parameters, units, refitter, settings, has_influential_units)

    def _for_user(self, result: ELPDData, units: Units, n_unreliable: int, refits_converged: bool) -> ELPDData:
        """Return a result with an entry for each copy of a unit, and with what ``compare`` needs."""
        model = self.posterior.model
        criterion = CrossValidation(
            model,
            units.as_clusters(model.data),
            units.frequencies,
            partial(Elpd, *_to_elpd(result, n_unreliable)),
            converged=self.converged and refits_converged,
        )
        loo.expand_by_counts(result, units.frequencies, model.data.weights)
        criterion.attach_to(result)
        return result

    def _warn_of_high_k(self, result: ELPDData) -> int:
        """Warn of the clusters whose LOO terms are unreliable, and return their number."""
        unreliable = loo.is_unreliable(result, self.posterior)
        if unreliable.any():
            labels = self.posterior.model.data.cluster_labels[unreliable]
            warn(
                f"LOO is unreliable for {unreliable.sum()} of {unreliable.size} clusters, whose Pareto k is above "
                f"{result.good_k:.2f}: {columns.format_values(labels)}. Each sways the posterior too much. "
                "Call loo(refit=True), which refits without each in turn, or kfold(); compare takes their results.",
                ConvergenceWarning,
            )
        return int(unreliable.sum())

    def _loo_elpd(self) -> Elpd:
        result = loo.psis_loo(self.posterior)
        return _to_elpd(result, self._warn_of_high_k(result))

    def criterion(self) -> CrossValidation:
        """Return LOO as ``compare`` takes it, not yet computed."""
        model = self.posterior.model
        return CrossValidation(model, model.data, model.data.cluster_frequencies, self._loo_elpd)

    def loo(self, refit: RefitOptions | None) -> ELPDData:
        """Return PSIS-LOO. Given options to ``refit``, the unreliable terms come from refits instead."""
        units = Units.from_data(self.posterior.model.data)
        result = loo.psis_loo(self.posterior)
        if refit is None:
            return self._for_user(result, units, self._warn_of_high_k(result), True)
        unreliable = np.flatnonzero(loo.is_unreliable(result, self.posterior))
        if not unreliable.size:
            return self._for_user(result, units, 0, True)

        one_copy = np.minimum(1 / units.frequencies, 1)
        folds = [one_copy * (np.arange(len(one_copy)) == cluster) for cluster in unreliable]
        scorer = self._fold_scorer(units, refit.sampler, has_influential_units=True)
        scores, converged = scorer.score(folds, np.random.default_rng(refit.seed), refit.n_jobs, refit.progress)
        n_imprecise = scores.warn_if_imprecise(units.labels[unreliable])
        compat.replace_loo_terms(result, unreliable, scores.log_density, warning=bool(n_imprecise or not converged))
        loo.update_totals(result, self.posterior)
        return self._for_user(result, units, n_imprecise, converged)

    def kfold(self, k: int, by: ByArgument, refit: RefitOptions) -> ELPDData:
        """Return k-fold cross-validation of the clusters, or of the groups that ``by`` makes of them."""
        model = self.posterior.model
        units = Units.from_data(model.data, by)
        rng = np.random.default_rng(refit.seed)
        folds = deal_into_folds(units.frequencies, check_count("k", k, minimum=2), rng)
        scorer = self._fold_scorer(units, refit.sampler, has_influential_units=False)
        scores, converged = scorer.score(folds, rng, refit.n_jobs, refit.progress)
        n_imprecise = scores.warn_if_imprecise(units.labels)

        dim = CLUSTER_DIM if by is None else str(units.labels.name)
        result = compat.kfold_result(
            _pointwise(scores.log_density, dim, units.labels, np.array(folds)),
            n_folds=len(folds),
            n_samples=len(self.posterior.parameters),
            warning=bool(n_imprecise or not converged),
        )
        in_sample = UnitLikelihood(model, units).scores(self.posterior.parameters, rng)
        compat.weight_loo_totals(result, in_sample.log_density, units.frequencies)
        return self._for_user(result, units, n_imprecise, converged)

    @progress_bar.with_progress("Scoring")
    def log_score(self, hazard: Hazard, newdata: TableLike, by: ByArgument, seed: Seed) -> pd.Series:
        """Return the score of each new cluster, or of each group of them. The fit's ``hazard`` reads the rows."""
        model, parameters = new_data.read_scored_rows(hazard, newdata)
        units = Units.from_data(model.data, by)
        likelihood = UnitLikelihood(model, units, levels=new_data.find_levels(hazard.model.data, model))
        scores = likelihood.scores(parameters, np.random.default_rng(seed))
        labels = units.labels.rename(units.labels.name or model.data.cluster_name)
        return log_score_series(
            pd.Series(scores.log_density, labels, name="log_score"),
            units.as_clusters(model.data),
            units.frequencies,
            scores.warn_if_imprecise(labels),
            self.converged,
        )


def _pointwise(scores: Array, dim: str, labels: pd.Index, folds: Array) -> xr.DataArray:
    """Return the units' scores, labelled, with each one's fold unless the copies of some unit are in several."""
    coords = {"fold": (dim, folds.argmax(axis=0))} if (folds.max(axis=0) == 1).all() else {}
    return xr.DataArray(scores, coords | {dim: (dim, storable_labels(labels))}, [dim], name="elpd_i")
