"""A sample from a posterior: how well it has mixed, and its groups for ArviZ."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesfrail._runtime import compat, progress_bar
from bayesfrail._types import Array
from bayesfrail.bayes.diagnostics import psis
from bayesfrail.bayes.distributions.arguments import to_observed_matrix
from bayesfrail.bayes.distributions.cluster_dims import CLUSTER_DIM, storable_labels
from bayesfrail.bayes.model.build import OBSERVED_NAME, parameter_coords, row_coords
from bayesfrail.bayes.model.priors.group_variables import effect_blocks
from bayesfrail.bayes.model.priors.model_priors import Priors
from bayesfrail.bayes.sampling.geometry.modes import MISSED_MODE_ATTR
from bayesfrail.bayes.sampling.sampler import SamplerOutput
from bayesfrail.data.weights import MAX_REPEATED_ROWS
from bayesfrail.errors import warn
from bayesfrail.io.columns import format_values
from bayesfrail.likelihood.parametric import ParametricLikelihood
from bayesfrail.model.layout import ParameterLayout, Role, element_labels
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import weak_frailty_warning
from bayesfrail.model.parameters import Parameters
from bayesfrail.results import cure_warnings
from bayesfrail.results.saving.contents import values_to_dataset

if TYPE_CHECKING:
    from arviz import ELPDData

_MOST_R_HAT = 1.01
_LEAST_ESS = 100  # for each chain
_MOST_TERMS = 50_000_000  # of the log-likelihood, that are saved or repeated without being asked for: 400 MB
_MANY_CLUSTERS = 100
_CLEAR_OF_ZERO = 2  # standard deviations, of the mean of theta
_STEADY = 0.5  # a log-likelihood with less range than this gives importance weights within a factor of 1.7
SAMPLE_DIMS = ("chain", "draw")


def _draw_coords(chains: int, draws: int) -> dict[str, Array]:
    return {"chain": np.arange(chains), "draw": np.arange(draws)}


def _named_draws(priors: Priors, run: SamplerOutput, parameters: Parameters) -> xr.Dataset:
    """The user's parameters, then any other free variable of the ``pm.Model``."""
    model = priors.model
    chains, draws, _ = run.draws.shape
    reported = values_to_dataset(model.layout, model.to_reported(parameters).reshape(chains, draws, -1), SAMPLE_DIMS)
    free = values_to_dataset(priors.layout, run.draws, SAMPLE_DIMS)
    variables = {name: values.variable for name, values in reported.items()}
    for name, values in free.items():
        variables.setdefault(name, values.variable)
    if model.groups.latent_terms:
        by_chain = parameters.required_groups.effects.reshape(chains, draws, -1)
        effects = values_to_dataset(ParameterLayout(effect_blocks(model.groups)), by_chain, SAMPLE_DIMS)
        variables |= {name: values.variable for name, values in effects.items()}
    return xr.Dataset(variables, _draw_coords(chains, draws) | parameter_coords(priors))


def _by_label(draws: xr.DataArray) -> dict[str, Array]:
    """Chains by draws, for each element of a variable."""
    draws = draws.transpose(..., *SAMPLE_DIMS)
    *dims, _, _ = draws.dims
    labels = element_labels(str(draws.name), [draws[dim].values for dim in dims])
    return dict(zip(labels, draws.values.reshape(len(labels), *draws.shape[-2:]).astype(float)))


def drop_variable(group: xr.Dataset, name: str) -> xr.Dataset:
    """A group less one variable, and less the coordinates that only it had."""
    return group[[other for other in group.data_vars if other != name]]


def _with_additions(own: xr.Dataset, edited: xr.Dataset, name: str) -> xr.Dataset:
    """The fit's ``own`` group ``name``, with the variables, coordinates and attributes that its ``edited`` copy adds.

    A warning names the variables that cannot be kept: the fit's own with new values, and new ones for other draws.
    """
    relabelled = {dim for dim in own.dims if dim in edited.coords and not np.array_equal(edited[dim], own[dim])}
    misaligned = [key for key, values in edited.items() if key not in own and relabelled & set(values.coords)]
    changed = [
        key
        for key, values in edited.items()
        if key in own
        and not relabelled & set(values.coords)
        and not values.variable.broadcast_equals(own[key].variable)
    ]
    if misaligned or changed:
        warn(
            f"Your values of {format_values(misaligned + changed)} in idata.{name} are not kept, since that group "
            "holds the "
            "fit's own draws under their own labels. Put them in a group of your own."
        )
    additions = edited.drop_vars([*own.variables, *misaligned], errors="ignore").drop_dims(relabelled, errors="ignore")
    merged = own.assign_coords(additions.coords).assign(additions).assign_attrs(edited.attrs).copy()
    for key in own.variables.keys() & edited.variables.keys():
        merged[key].attrs = own[key].attrs | edited[key].attrs
    return merged


class Posterior:
    """Draws of a model's parameters.

    Attributes
    ----------
    parameters : Parameters
        Those of each chain in turn.
    others : list of str
        The variables in the posterior group that are reported after the model's own parameters.
    observed : str
        The name of the clustered variable.
    n_chains, n_draws, n_divergent : int
        ``n_draws`` is for each chain.
    mixing : pandas.DataFrame
        ``r_hat, ess_bulk, ess_tail`` by summary row. They are NaN for a row that is held at one value.
    """

    def __init__(
        self,
        model: Model,
        parameters: Parameters,
        groups: dict[str, xr.Dataset],
        others: Sequence[str] = (),
        observed: str = OBSERVED_NAME,
    ) -> None:
        self.model = model
        self.parameters = parameters
        self._as_sampled = groups
        self._groups = groups  # with what the user has added
        self.extra_variable_names = list(others)
        self.observed_name = observed
        self.n_chains = groups["posterior"].sizes["chain"]
        self.n_draws = groups["posterior"].sizes["draw"]
        statistics = groups.get("sample_stats", {})
        self.n_divergent = int(statistics["diverging"].sum()) if "diverging" in statistics else 0

        by_label = self._rows(model.to_link_scale(parameters))
        self._moving = [label for label, draws in by_label.items() if (draws != draws[0, 0]).any()]
        self._moving = self._moving or [label for label in by_label if label not in model.fixed]  # a stuck sampler
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # a stuck chain gives NaN, which the complaints report
            mixing = [compat.mixing_diagnostics(by_label[label]) for label in self._moving]
        self.convergence_table = pd.DataFrame(mixing, self._moving, compat.MixingDiagnostics._fields).reindex(
            list(by_label)
        )

    @classmethod
    def from_sampler_output(cls, priors: Priors, run: SamplerOutput) -> Posterior:
        """From the sampler's draws of the free variables."""
        parameters = priors.parameters_from_draws(run.stacked_draws)
        groups = {"posterior": _named_draws(priors, run, parameters), "sample_stats": run.sample_stats}
        if run.warmup is not None:
            groups["warmup_posterior"] = _named_draws(
                priors, run.warmup, priors.parameters_from_draws(run.warmup.stacked_draws)
            )
            groups["warmup_sample_stats"] = run.warmup.sample_stats
        return cls(priors.model, parameters, groups, [known.name for known in priors.hyperparameters])

    def _rows(self, own: Array) -> dict[str, Array]:
        """Chains by draws for each summary row, given the model's ``own`` parameters as values by its layout."""
        shape = (self.n_chains, self.n_draws)
        rows = {label: values.reshape(shape) for label, values in zip(self.model.layout.labels, own.T)}
        rows |= {label: np.full(shape, value) for label, value in self.model.fixed.items()}
        for name in self.extra_variable_names:
            rows |= _by_label(self._groups["posterior"][name])
        return rows

    def reported_draws(self) -> pd.DataFrame:
        """The draws of each chain in turn, by summary row."""
        rows = self._rows(self.model.to_reported(self.parameters))
        return pd.DataFrame({label: draws.ravel() for label, draws in rows.items()})

    @property
    def draw_coords(self) -> dict[str, Array]:
        """The labels of the chains and the draws."""
        return {dim: self._groups["posterior"][dim].values for dim in SAMPLE_DIMS}

    def convergence_message(self) -> str:
        """Why the sample should not be trusted, or nothing."""
        mixing = self.convergence_table.loc[self._moving]
        r_hat = mixing["r_hat"].fillna(np.inf)
        ess = mixing[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1)
        found = []
        if missed := self._groups.get("sample_stats", xr.Dataset()).attrs.get(MISSED_MODE_ATTR):
            found.append(missed)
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
    def cure_warning(self) -> str:
        """Some sentences, if follow-up is too short for a cure fraction or its origin is far from the data."""
        return cure_warnings.cure_fraction_warning(self.model, self.parameters)

    def loadings_warning(self) -> str:
        """A sentence if the frailty may well be absent, so that its loadings are whatever their priors say."""
        if not self.model.free_indices(Role.LOADING).size:
            return ""
        theta = self.parameters.theta
        if theta.mean() >= _CLEAR_OF_ZERO * theta.std():
            return ""
        return weak_frailty_warning(self.model, "its prior decides much")

    @cached_property
    def _terms(self) -> Array:
        """Chains by draws by clusters: the log-likelihood of one copy of each."""
        saved = self._groups.get("log_likelihood", {}).get(self.observed_name)
        if saved is not None and saved.shape[-1] == len(self.model.data.cluster_labels):
            terms = saved.values.reshape(len(self.parameters), -1)
        else:
            terms = ParametricLikelihood(self.model).cluster_loglik(self.parameters)
        return psis.break_ties(terms).reshape(self.n_chains, self.n_draws, -1)

    def _log_likelihood(self, repeats: Array | None = None) -> xr.Dataset:
        """The group for ArviZ, with each cluster's term there once, or ``repeats`` times."""
        terms = self._terms
        clusters = storable_labels(self.model.data.cluster_labels)
        if repeats is not None:
            terms = np.repeat(terms, repeats, axis=-1)
            copies = [f"{label} ({copy + 1})" for label, count in zip(clusters, repeats) for copy in range(count)]
            clusters = np.array(copies)
        coords = self.draw_coords | {CLUSTER_DIM: clusters}
        return xr.Dataset({self.observed_name: ((*SAMPLE_DIMS, CLUSTER_DIM), terms)}, coords)

    def _observed_data(self) -> xr.Dataset:
        outcome = self.model.event.data.response
        matrix = to_observed_matrix(outcome, bounds=outcome.upper is not None)
        return xr.Dataset({self.observed_name: (("row", "field"), matrix)}, row_coords(self.model))

    def idata_groups(self, at_any_size: bool) -> dict[str, xr.Dataset]:
        """Those for ArviZ.

        ArviZ takes no counts. So the log-likelihood repeats each term, and is left out where it cannot. It is also left
        out if it is large, unless it is wanted ``at_any_size`` and has no repeats.
        """
        data = self.model.data
        groups = dict(self._groups)
        groups.setdefault("observed_data", self._observed_data())
        small = len(self.parameters) * data.cluster_frequencies.sum() <= _MOST_TERMS
        if data.weights.has_repeats and small:
            terms = self._log_likelihood(data.cluster_frequencies.astype(np.int64))
        elif data.weights.kind == "counts" and not data.weights.has_repeats and (small or at_any_size):
            terms = self._log_likelihood()
        else:
            return groups
        others = groups.get("log_likelihood", xr.Dataset()).drop_vars(self.observed_name, errors="ignore")
        if any(CLUSTER_DIM in values.dims for values in others.values()):
            terms = terms.rename({CLUSTER_DIM: f"{self.observed_name}_{CLUSTER_DIM}"})
        elif CLUSTER_DIM in others.dims and not np.array_equal(others[CLUSTER_DIM], terms[CLUSTER_DIM]):
            others = others.drop_dims(CLUSTER_DIM)  # labels that are left from a selection of the clusters
        return groups | {"log_likelihood": terms.merge(others).assign_attrs(others.attrs)}

    def keep_user_additions(self, groups: Mapping[str, xr.Dataset]) -> None:
        """Keep what has been added to the groups for ArviZ. The draws, and their log-likelihood, stay as they were."""
        added = dict(groups)
        for name in ("posterior", "sample_stats", "log_likelihood"):
            if name in groups:
                own = self._as_sampled.get(name, xr.Dataset())
                own = own[list(own.data_vars)] if own.data_vars else xr.Dataset(coords=self.draw_coords)
                added[name] = _with_additions(own, groups[name].drop_vars(self.observed_name, errors="ignore"), name)
        self._groups = self._as_sampled | added

    @property
    def has_log_likelihood(self) -> bool:
        """Whether the log-likelihood has been worked out already."""
        return "_terms" in vars(self)

    def _smoothed(self, efficiency: float) -> psis.PsisResult | None:
        """Unless ArviZ is quick enough; or is version 0, whose tails differ a little."""
        if len(self.model.data.cluster_labels) < _MANY_CLUSTERS or not compat.is_arviz_1():
            return None
        return psis.pareto_smooth(self._terms.reshape(len(self.parameters), -1), efficiency)

    @progress_bar.with_progress("Cross-validation")
    def loo(self) -> ELPDData:
        """With counts, one copy of a cluster is left out at a time."""
        idata = compat.make_inference_data(
            {"posterior": self._groups["posterior"], "log_likelihood": self._log_likelihood()}
        )
        efficiency = float(self.convergence_table["ess_bulk"].mean()) / len(self.parameters)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
            smoothed = self._smoothed(efficiency)
            result = (
                compat.loo_from_psis_weights(*smoothed, idata, efficiency)
                if smoothed
                else compat.loo(idata, efficiency)
            )
        copies = self.model.data.cluster_frequencies
        if (copies != 1).any():
            within = special.logsumexp(self._terms, axis=(0, 1)) - math.log(len(self.parameters))
            compat.weight_loo_totals(result, within, copies)
        return result

    def expand_loo_by_counts(self, loo: ELPDData) -> None:
        """Give a result of ``loo`` an entry for each copy of a cluster, in place, as ``az.compare`` takes no counts."""
        data = self.model.data
        copies = data.cluster_frequencies
        if (copies == 1).all():
            return
        if data.weights.has_repeats and copies.sum() <= MAX_REPEATED_ROWS:
            compat.repeat_loo_pointwise(loo, copies.astype(np.int64), _MOST_TERMS)
            return
        reason = f"sum to over {MAX_REPEATED_ROWS:,}" if data.weights.has_repeats else "are not whole numbers"
        warn(
            f"The counts in '{data.weights.name}' {reason}, so elpd_i has one entry for each cluster, and az.compare "
            "would give wrong differences and weights. Use bayesfrail.compare, which applies the counts."
        )

    def is_loo_unreliable(self, loo: ELPDData) -> Array:
        """By cluster. A high Pareto k is harmless where the weights hardly vary, as for a subject censored at once."""
        low_k = np.asarray(loo.pareto_k) <= loo.good_k
        steady = np.ptp(self._terms, axis=(0, 1)) < _STEADY
        return ~(low_k | steady)
