"""The result of ``fitbayes``."""

import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special

from bayesfrail import _compat
from bayesfrail._types import Array, Seed
from bayesfrail.bayes import checks, pymc_model, replicates, user_priors
from bayesfrail.bayes.clustered import as_columns
from bayesfrail.bayes.priors import Priors
from bayesfrail.bayes.sampler import Run
from bayesfrail.data import columns
from bayesfrail.errors import ConvergenceWarning, check_count, check_fraction, warn
from bayesfrail.likelihood.graph import Likelihood
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.results.fit import Fit
from bayesfrail.results.saved import Saved
from bayesfrail.results.smooth import ParametricHazard
from bayesfrail.results.support import CrossValidation, LeftOut
from bayesfrail.results.uncertainty import Draws

_MOST_R_HAT, _LEAST_ESS = 1.01, 100  # the latter for each chain
_MOST_TERMS = 50_000_000  # of the log-likelihood, that are saved or repeated without being asked for


def _posterior(priors: Priors, linked: Array, reported: Array) -> xr.Dataset:
    """The user's parameters, then any other free variable of the ``pm.Model``."""
    model, lead, variables = priors.model, linked.shape[:2], {}
    names = ["rate"] if priors.flexible else [p.name for p in model.baseline.parameters]
    first = 0
    for name in ["beta"] * bool(model.terms) + names + ["theta"] * model.has_frailty:
        shape = [len(priors.coords[dim]) for dim in priors.dims(name)]
        last = first + int(np.prod(shape))
        variables[name], first = (
            (("chain", "draw", *priors.dims(name)), reported[:, first:last].reshape(*lead, *shape)),
            last,
        )
    for group in priors.groups:
        values = (
            priors.entries[group.places[0]]
            .link.link.invert(linked[:, :, group.places])
            .reshape(*lead, *priors.shape(group))
        )
        variables.setdefault(
            group.name, (("chain", "draw", *((f"{group.name}_dim_0",) if group.dims is None else group.dims)), values)
        )
    return xr.Dataset(variables, {"chain": np.arange(lead[0]), "draw": np.arange(lead[1]), **priors.coords})


class BayesFit(Fit):
    """A sample from the posterior.

    Attributes
    ----------
    priors : pandas.Series
        The prior of each free variable, in words.
    n_divergent : int
    """

    def __init__(
        self, model: Model, draws: Parameters, groups: dict[str, Any], priors: dict[str, str], given: dict[str, Any]
    ) -> None:
        self._model, self._draws, self._groups, self._given = model, draws, groups, given
        self.priors, self.n_divergent = pd.Series(priors, name="prior"), int(groups["sample_stats"]["diverging"].sum())
        self._lead = groups["posterior"].sizes["chain"], groups["posterior"].sizes["draw"]
        self._reported = model.reported(draws)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # a stuck chain gives NaN, which the message reports
            mixing = [_compat.mixing(values.reshape(self._lead)) for values in model.ordered(draws).T]
        self._mixing = pd.DataFrame(mixing, model.labels, ["r_hat", "ess_bulk", "ess_tail"])
        super().__init__(model, self._complaints())

    @classmethod
    def _of(cls, priors: Priors, run: Run) -> "BayesFit":
        draws = priors.parameters(run.linked.reshape(-1, run.linked.shape[2]))
        groups = {
            "posterior": _posterior(priors, run.linked, priors.model.reported(draws)),
            "sample_stats": run.statistics,
        }
        return cls(priors.model, draws, groups, priors.table(), priors.given)

    def _complaints(self) -> str:
        found, r_hat = [], self._mixing["r_hat"].fillna(np.inf)
        ess = self._mixing[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1)
        if self.n_divergent:
            found.append(
                f"{self.n_divergent} of {len(self._draws):,} transitions were divergent, "
                "so part of the posterior may have "
                "been missed: raise target_accept towards 0.99, or use tighter priors or a simpler model."
            )
        if r_hat.max() > _MOST_R_HAT:
            found.append(
                f"The chains disagree about {r_hat.idxmax()} (R-hat {r_hat.max():.3f}, above {_MOST_R_HAT}): "
                "raise tune and draws."
            )
        if ess.min() < _LEAST_ESS * self._lead[0]:
            found.append(
                f"The effective sample size (ESS) of {ess.idxmin()} is {ess.min():.0f}, below {_LEAST_ESS} a chain: "
                "raise draws."
            )
        return " ".join(found)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in ("model", "idata")}

    @cached_property
    def model(self) -> pm.Model:
        """The ``pm.Model``, for ``pm.sample_prior_predictive`` and the like."""
        if lost := [key for key, dist in self._given.items() if dist is None]:
            raise ValueError(
                f"The file could not hold the prior on {', '.join(lost)}. Rebuild the model with build_model."
            )
        return pymc_model.build(Priors(self._model, self._given))

    @cached_property
    def _terms(self) -> Array:
        """Chains by draws by clusters: the log-likelihood of one copy of each."""
        if "log_likelihood" in self._groups:
            saved = self._groups["log_likelihood"][pymc_model.OBSERVED].values
            if saved.shape[-1] == self.n_clusters:
                return saved
        return Likelihood(self._model).terms(self._draws).reshape(*self._lead, -1)

    def _log_likelihood(self, repeats: Array | None = None) -> xr.Dataset:
        """The group for ArviZ, with each cluster's term there once, or ``repeats`` times."""
        terms = self._terms
        clusters = pymc_model.data_coords(self._model)["cluster"]
        if repeats is not None:
            terms = np.repeat(terms, repeats, axis=-1)
            clusters = [f"{label} ({copy + 1})" for label, count in zip(clusters, repeats) for copy in range(count)]
        labels = {"chain": np.arange(self._lead[0]), "draw": np.arange(self._lead[1]), "cluster": clusters}
        return xr.Dataset({pymc_model.OBSERVED: (tuple(labels), terms)}, labels)

    def _all_groups(self, most_terms: float) -> dict[str, Any]:
        """ArviZ takes no counts. So the log-likelihood repeats each term, and is left out where it cannot."""
        data = self._model.data
        coords = pymc_model.data_coords(self._model)
        labels = {dim: coords[dim] for dim in ("row", "field")}
        observed = xr.Dataset({pymc_model.OBSERVED: (tuple(labels), as_columns(data.outcome))}, labels)
        groups = self._groups | {"observed_data": observed}
        if data.weights.kind == "counts" and len(self._draws) * data.cluster_copies.sum() <= most_terms:
            repeats = data.cluster_copies.astype(np.int64) if data.weights.repeated else None
            groups["log_likelihood"] = self._log_likelihood(repeats)
        return groups

    def _most_terms(self, affordable: bool) -> float:
        """Any number, if they are ``affordable`` for each cluster and need not be repeated."""
        return math.inf if affordable and not self._model.data.weights.repeated else _MOST_TERMS

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ. The first use computes the log-likelihood: 8 bytes for each draw and cluster."""
        return _compat.inference_data(self._all_groups(self._most_terms(affordable=True)))

    @cached_property
    def _hazard(self) -> ParametricHazard:
        return ParametricHazard(self._model, self._draws, Draws())

    def _spread_parameters(self) -> tuple[Parameters, Draws]:
        return self._draws, Draws()

    @np.errstate(all="ignore")
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Posterior means, standard deviations and equal-tailed intervals, with R-hat and effective sample sizes."""
        values, (_, lower, upper) = self._reported, Draws().summarise(self._reported, check_fraction("level", level))
        size = np.abs(values).max(axis=0)  # so that a huge scale parameter does not overflow when squared
        table = {
            "estimate": values.mean(axis=0),
            "se": size * (values / size).std(axis=0, ddof=1),
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(table, self._model.labels).join(self._mixing)

    def _unreliable(self, loo: Any) -> Array:
        """A high Pareto k is harmless where the weights hardly vary, as for a subject censored at once."""
        return ~(np.asarray(loo.pareto_k) <= loo.good_k) & ~(np.ptp(self._terms, axis=(0, 1)) < 0.5)

    def loo(self) -> Any:
        """Leave-one-cluster-out cross-validation, by Pareto-smoothed importance sampling.

        Returns ArviZ's result, with ``elpd``, ``se``, ``p``, and by cluster ``elpd_i`` and ``pareto_k``. With
        counts, one copy of a cluster is left out at a time, and the totals are over all the copies.
        """
        copies = self._model.data.cluster_copies
        draws = _compat.inference_data(self._groups | {"log_likelihood": self._log_likelihood()})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
            result = _compat.loo(draws, float(self._mixing["ess_bulk"].mean()) / len(self._draws))
        if (copies != 1).any():
            within = special.logsumexp(self._terms, axis=(0, 1)) - math.log(len(self._draws))
            _compat.count_in_loo(result, within, copies)
        if (high := self._unreliable(result)).any():
            warn(
                f"LOO is unreliable for {high.sum()} of {high.size} clusters, "
                f"whose Pareto k is above {result.good_k:.2f}: "
                f"{columns.few(self._model.data.clusters[high])}. Each sways the posterior too much; "
                "refit without it instead.",
                ConvergenceWarning,
            )
        return result

    def posterior_predictive(self, draws: int = 100, *, conditional: bool = False, seed: Seed = None) -> pd.DataFrame:
        """Replicate the data, with their covariates, clusters and censoring, under ``draws`` posterior draws.

        Each cluster gets a new frailty or, if ``conditional``, one drawn given its own data.

        Returns
        -------
        A long DataFrame ``draw, row, cluster``, then the response: ``time, status``, with ``start`` if the data have
        it, or ``lower, upper``. Recurrent events are replicated over the same follow-up, so their rows vary in number.
        With counts each copy of a cluster is replicated, and numbered in a column ``copy``.
        """
        model = self._model.written_out()
        found = replicates.draw(
            model, self._draws, check_count("draws", draws), conditional, np.random.default_rng(seed)
        )
        return replicates.as_table(model, found)

    def check(self, by: str | None = None, *, draws: int = 100, seed: Seed = 0, ax: Any = None) -> Any:
        """Draw the data against their replicates, and return the Figure. ``ax`` may give its four Axes.

        The panels are Kaplan-Meier curves (for each value of the column ``by``), events per cluster, dependence within
        clusters, and the probability integral transform.
        """
        return checks.figure(
            self._model.written_out(),
            self._draws,
            by,
            check_count("draws", draws, least=2),
            np.random.default_rng(seed),
            ax,
        )

    def _left_out(self) -> LeftOut:
        result = self.loo()
        return LeftOut(result.elpd, result.se, result.p, np.asarray(result.elpd_i), int(self._unreliable(result).sum()))

    def _support(self) -> CrossValidation:
        return CrossValidation(self._model, self._left_out)

    def _title(self) -> str:
        return "Bayesian fit"

    def _notes(self) -> list[str]:
        priors = [f"  {label} ~ {words}" for label, words in self.priors.items()]
        return [f"{self._lead[0]} chains of {self._lead[1]:,} draws, {self.n_divergent} divergent. Priors:", *priors]

    def _saved(self) -> Saved:
        given = {key: None if dist is None else user_priors.describe(dist) for key, dist in self._given.items()}
        groups = self._all_groups(self._most_terms(affordable="_terms" in vars(self)))
        details = {"priors": self.priors.to_dict(), "given_priors": given}
        return Saved("bayes", self._model, self._draws, self.message, details, groups)


def restore(saved: Saved) -> BayesFit:
    """The fit that was saved."""
    given = {key: found and user_priors.rebuild(found) for key, found in saved.details["given_priors"].items()}
    return BayesFit(saved.model, saved.parameters, saved.groups, saved.details["priors"], given)
