"""A sample from a posterior: how well it has mixed, and its groups for ArviZ."""

from __future__ import annotations

import math
import warnings
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesfrail import _compat
from bayesfrail._types import Array
from bayesfrail.bayes.cluster_dims import plain_labels
from bayesfrail.bayes.clustered import as_columns
from bayesfrail.bayes.priors import Priors
from bayesfrail.bayes.pymc_model import OBSERVED, parameter_coords, row_coords
from bayesfrail.bayes.sampler import Run
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.likelihood.parametric import Likelihood
from bayesfrail.results.saved import labelled

if TYPE_CHECKING:
    from arviz import ELPDData

_MOST_R_HAT = 1.01
_LEAST_ESS = 100  # for each chain
_MOST_TERMS = 50_000_000  # of the log-likelihood, that are saved or repeated without being asked for: 400 MB
_STEADY = 0.5  # a log-likelihood with less range than this gives importance weights within a factor of 1.7
_LEADING = ("chain", "draw")


def _draw_coords(chains: int, draws: int) -> dict[str, Array]:
    return {"chain": np.arange(chains), "draw": np.arange(draws)}


def _named_draws(priors: Priors, run: Run, parameters: Parameters) -> xr.Dataset:
    """The user's parameters, then any other free variable of the ``pm.Model``."""
    model = priors.model
    chains, draws, _ = run.draws.shape
    reported = labelled(model.layout, model.reported(parameters).reshape(chains, draws, -1), _LEADING)
    free = labelled(priors.layout, run.draws, _LEADING)
    variables = {name: values.variable for name, values in reported.items()}
    for name, values in free.items():
        variables.setdefault(name, values.variable)
    return xr.Dataset(variables, _draw_coords(chains, draws) | parameter_coords(priors))


class Posterior:
    """Draws of a model's parameters.

    Attributes
    ----------
    parameters : Parameters
        Those of each chain in turn.
    n_chains, n_draws, n_divergent : int
        ``n_draws`` is for each chain.
    mixing : pandas.DataFrame
        ``r_hat, ess_bulk, ess_tail`` by parameter.
    """

    def __init__(self, model: Model, parameters: Parameters, groups: dict[str, xr.Dataset]) -> None:
        self.model = model
        self.parameters = parameters
        self._groups = groups
        self.n_chains = groups["posterior"].sizes["chain"]
        self.n_draws = groups["posterior"].sizes["draw"]
        self.n_divergent = int(groups["sample_stats"]["diverging"].sum())
        by_parameter = model.linked(parameters).T.reshape(-1, self.n_chains, self.n_draws)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # a stuck chain gives NaN, which the complaints report
            self.mixing = pd.DataFrame(map(_compat.mixing, by_parameter), model.layout.labels)

    @classmethod
    def of(cls, priors: Priors, run: Run) -> Posterior:
        """From the sampler's draws of the free variables."""
        parameters = priors.parameters(run.pooled)
        groups = {"posterior": _named_draws(priors, run, parameters), "sample_stats": run.statistics}
        return cls(priors.model, parameters, groups)

    def complaints(self) -> str:
        """Why the sample should not be trusted, or nothing."""
        r_hat = self.mixing["r_hat"].fillna(np.inf)
        ess = self.mixing[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1)
        found = []
        if self.n_divergent:
            found.append(
                f"{self.n_divergent} of {len(self.parameters):,} transitions were divergent, so part of the posterior "
                "may have been missed: raise target_accept towards 0.99, or use tighter priors or a simpler model."
            )
        if r_hat.max() > _MOST_R_HAT:
            found.append(
                f"The chains disagree about {r_hat.idxmax()} (R-hat {r_hat.max():.3f}, above {_MOST_R_HAT}): "
                "raise tune and draws."
            )
        if ess.min() < _LEAST_ESS * self.n_chains:
            found.append(
                f"The effective sample size (ESS) of {ess.idxmin()} is {ess.min():.0f}, below {_LEAST_ESS} a chain: "
                "raise draws."
            )
        return " ".join(found)

    @cached_property
    def _terms(self) -> Array:
        """Chains by draws by clusters: the log-likelihood of one copy of each."""
        if "log_likelihood" in self._groups:
            saved = self._groups["log_likelihood"][OBSERVED].values
            if saved.shape[-1] == len(self.model.data.clusters):
                return saved
        return Likelihood(self.model).terms(self.parameters).reshape(self.n_chains, self.n_draws, -1)

    def _log_likelihood(self, repeats: Array | None = None) -> xr.Dataset:
        """The group for ArviZ, with each cluster's term there once, or ``repeats`` times."""
        terms = self._terms
        clusters = plain_labels(self.model.data.clusters)
        if repeats is not None:
            terms = np.repeat(terms, repeats, axis=-1)
            copies = [f"{label} ({copy + 1})" for label, count in zip(clusters, repeats) for copy in range(count)]
            clusters = np.array(copies)
        coords = _draw_coords(self.n_chains, self.n_draws) | {"cluster": clusters}
        return xr.Dataset({OBSERVED: ((*_LEADING, "cluster"), terms)}, coords)

    def groups(self, at_any_size: bool) -> dict[str, xr.Dataset]:
        """Those for ArviZ.

        ArviZ takes no counts. So the log-likelihood repeats each term, and is left out where it cannot. It is also left
        out if it is large, unless it is wanted ``at_any_size`` and has no repeats.
        """
        data = self.model.data
        observed = xr.Dataset(
            {OBSERVED: (("row", "field"), as_columns(data.outcome, data.outcome.upper is not None))},
            row_coords(self.model),
        )
        groups = self._groups | {"observed_data": observed}
        small = len(self.parameters) * data.cluster_copies.sum() <= _MOST_TERMS
        if data.weights.repeated and small:
            groups["log_likelihood"] = self._log_likelihood(data.cluster_copies.astype(np.int64))
        elif data.weights.kind == "counts" and not data.weights.repeated and (small or at_any_size):
            groups["log_likelihood"] = self._log_likelihood()
        return groups

    @property
    def has_terms(self) -> bool:
        """Whether the log-likelihood has been worked out already."""
        return "_terms" in vars(self)

    def loo(self) -> ELPDData:
        """With counts, one copy of a cluster is left out at a time."""
        idata = _compat.inference_data(self._groups | {"log_likelihood": self._log_likelihood()})
        efficiency = float(self.mixing["ess_bulk"].mean()) / len(self.parameters)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
            result = _compat.loo(idata, efficiency)
        copies = self.model.data.cluster_copies
        if (copies != 1).any():
            within = special.logsumexp(self._terms, axis=(0, 1)) - math.log(len(self.parameters))
            _compat.count_in_loo(result, within, copies)
        return result

    def unreliable(self, loo: ELPDData) -> Array:
        """By cluster. A high Pareto k is harmless where the weights hardly vary, as for a subject censored at once."""
        low_k = np.asarray(loo.pareto_k) <= loo.good_k
        steady = np.ptp(self._terms, axis=(0, 1)) < _STEADY
        return ~(low_k | steady)
