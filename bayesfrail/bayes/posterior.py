"""A sample from a posterior: its convergence diagnostics, its pointwise log-likelihood, and its groups for ArviZ.

A *summary row* is one scalar parameter, under a label such as ``beta[trt]``. A cluster's *count* is its frequency
weight: the number of identical *copies* of it that the data stand for.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail._runtime import compat
from bayesfrail._types import Array
from bayesfrail.bayes.diagnostics import psis
from bayesfrail.bayes.distributions.arguments import to_observed_matrix
from bayesfrail.bayes.distributions.cluster_dims import CLUSTER_DIM, storable_labels
from bayesfrail.bayes.model.build import OBSERVED_NAME, parameter_coords, row_coords
from bayesfrail.bayes.model.priors.group_variables import effect_blocks
from bayesfrail.bayes.model.priors.model_priors import Priors
from bayesfrail.bayes.sampling.geometry.modes import MISSED_MODE_ATTR
from bayesfrail.bayes.sampling.importance.weights import ImportanceDiagnostics
from bayesfrail.bayes.sampling.prior_draws import PRIOR_ONLY_ATTR
from bayesfrail.bayes.sampling.sampler import SamplerOutput
from bayesfrail.errors import warn
from bayesfrail.io.columns import format_values
from bayesfrail.likelihood.parametric import ParametricLikelihood
from bayesfrail.model.layout import ParameterLayout, element_labels
from bayesfrail.model.loadings import weak_frailty_warning
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.results import cure_warnings
from bayesfrail.results.saving.contents import values_to_dataset

_MAX_R_HAT = 1.01
_MIN_ESS = 100  # for each chain
MAX_LOGLIK_TERMS = 50_000_000  # the most to save or repeat without being asked: 400 MB
_MIN_THETA_Z = 2  # theta is clearly above 0 if its posterior mean is this many standard deviations
SAMPLE_DIMS = ("chain", "draw")


def _draw_coords(chains: int, draws: int) -> dict[str, Array]:
    return {"chain": np.arange(chains), "draw": np.arange(draws)}


def _named_draws(priors: Priors, output: SamplerOutput, parameters: Parameters) -> xr.Dataset:
    """Return the posterior group: the reported parameters, any other free variables, and the group effects."""
    model = priors.model
    chains, draws, _ = output.draws.shape
    reported = values_to_dataset(model.layout, model.to_reported(parameters).reshape(chains, draws, -1), SAMPLE_DIMS)
    free = values_to_dataset(priors.layout, output.draws, SAMPLE_DIMS)
    variables = {name: values.variable for name, values in reported.items()}
    for name, values in free.items():
        variables.setdefault(name, values.variable)
    if model.groups.latent_terms:
        by_chain = parameters.required_groups.effects.reshape(chains, draws, -1)
        effects = values_to_dataset(ParameterLayout(effect_blocks(model.groups)), by_chain, SAMPLE_DIMS)
        variables |= {name: values.variable for name, values in effects.items()}
    return xr.Dataset(variables, _draw_coords(chains, draws) | parameter_coords(priors))


def _draws_by_label(draws: xr.DataArray) -> dict[str, Array]:
    """Return the draws of each element of a variable, by label, each ``(n_chains, n_draws)``."""
    draws = draws.transpose(..., *SAMPLE_DIMS)
    *dims, _, _ = draws.dims
    labels = element_labels(str(draws.name), [draws[dim].values for dim in dims])
    return dict(zip(labels, draws.values.reshape(len(labels), *draws.shape[-2:]).astype(float)))


def drop_variable(group: xr.Dataset, name: str) -> xr.Dataset:
    """Return a group without one variable, and without the coordinates that only that variable had."""
    return group[[other for other in group.data_vars if other != name]]


def _with_additions(original: xr.Dataset, edited: xr.Dataset, name: str) -> xr.Dataset:
    """Return the fit's group ``name`` with the variables, coordinates and attributes that an ``edited`` copy adds.

    A warning names the variables that cannot be kept: original ones with new values, and new ones for other draws.
    """
    relabelled = {
        dim for dim in original.dims if dim in edited.coords and not np.array_equal(edited[dim], original[dim])
    }
    misaligned = [key for key, values in edited.items() if key not in original and relabelled & set(values.coords)]
    changed = [
        key
        for key, values in edited.items()
        if key in original
        and not relabelled & set(values.coords)
        and not values.variable.broadcast_equals(original[key].variable)
    ]
    if misaligned or changed:
        warn(
            f"Your values of {format_values(misaligned + changed)} in idata.{name} are not kept, since that group "
            "holds the fit's own draws under their own labels. Put them in a group of your own."
        )
    additions = edited.drop_vars([*original.variables, *misaligned], errors="ignore").drop_dims(
        relabelled, errors="ignore"
    )
    merged = original.assign_coords(additions.coords).assign(additions).assign_attrs(edited.attrs).copy()
    for key in original.variables.keys() & edited.variables.keys():
        merged[key].attrs = original[key].attrs | edited[key].attrs
    return merged


class Posterior:
    """Draws of a model's parameters, with the groups for ArviZ that hold them.

    Attributes
    ----------
    parameters : Parameters
        The ``n_chains * n_draws`` draws, chain after chain.
    extra_variable_names : list of str
        The variables in the posterior group that are reported after the model's parameters, such as hyperparameters.
    observed_name : str
        The name of the clustered observed variable.
    is_prior : bool
        Whether the draws are independent ones from the prior, as with ``prior_only=True``.
    n_chains, n_draws, n_divergent : int
        ``n_draws`` is for each chain.
    importance : ImportanceDiagnostics or None
        The quality of the draws, if they are by importance sampling.
    convergence_table : pandas.DataFrame
        ``r_hat, ess_bulk, ess_tail`` by summary row. They are NaN for a row whose draws are all equal.
    """

    def __init__(
        self,
        model: Model,
        parameters: Parameters,
        groups: dict[str, xr.Dataset],
        extra_variable_names: Sequence[str] = (),
        observed_name: str = OBSERVED_NAME,
    ) -> None:
        self.model = model
        self.parameters = parameters
        self._sampled_groups = groups
        self._groups = groups  # with what the user has added
        self.extra_variable_names = list(extra_variable_names)
        self.observed_name = observed_name
        self.is_prior = bool(groups["posterior"].attrs.get(PRIOR_ONLY_ATTR))
        self.n_chains = groups["posterior"].sizes["chain"]
        self.n_draws = groups["posterior"].sizes["draw"]
        sample_stats = groups.get("sample_stats", xr.Dataset())
        self.importance = ImportanceDiagnostics.from_sample_stats(sample_stats)
        self.n_divergent = int(sample_stats["diverging"].sum()) if "diverging" in sample_stats else 0

        by_label = self._summary_rows(model.to_link_scale(parameters))
        self._varying_labels = [label for label, draws in by_label.items() if (draws != draws[0, 0]).any()]
        # If nothing varies, the sampler is stuck, and every free parameter is diagnosed.
        self._varying_labels = self._varying_labels or [label for label in by_label if label not in model.fixed]
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # a stuck chain gives NaN, which convergence_message reports
            mixing = [compat.mixing_diagnostics(by_label[label]) for label in self._varying_labels]
        self.convergence_table = pd.DataFrame(mixing, self._varying_labels, compat.MixingDiagnostics._fields).reindex(
            list(by_label)
        )
        if self.importance:
            sizes = ["ess_bulk", "ess_tail"]
            self.convergence_table[sizes] = self.convergence_table[sizes].clip(upper=self.importance.effective_size)

    @classmethod
    def from_sampler_output(cls, priors: Priors, output: SamplerOutput) -> Posterior:
        """Build the posterior from the sampler's draws of the free variables."""
        parameters = priors.parameters_from_draws(output.stacked_draws)
        groups = {"posterior": _named_draws(priors, output, parameters), "sample_stats": output.sample_stats}
        if output.warmup is not None:
            groups["warmup_posterior"] = _named_draws(
                priors, output.warmup, priors.parameters_from_draws(output.warmup.stacked_draws)
            )
            groups["warmup_sample_stats"] = output.warmup.sample_stats
        return cls(priors.model, parameters, groups, [variable.name for variable in priors.hyperparameters])

    @classmethod
    def from_prior_draws(cls, priors: Priors, draws: Array) -> Posterior:
        """Build a sample of the prior from the free variables' draws, ``(n_chains, n_draws, priors.layout.size)``."""
        output = SamplerOutput(draws, sample_stats=xr.Dataset())
        parameters = priors.parameters_from_draws(output.stacked_draws)
        group = _named_draws(priors, output, parameters).assign_attrs({PRIOR_ONLY_ATTR: 1})
        return cls(priors.model, parameters, {"posterior": group}, [hyper.name for hyper in priors.hyperparameters])

    def _summary_rows(self, model_draws: Array) -> dict[str, Array]:
        """Return each summary row's draws, by label, each ``(n_chains, n_draws)``.

        ``model_draws`` is ``(n_chains * n_draws, model.layout.size)``. Fixed values and extra variables are added.
        """
        shape = (self.n_chains, self.n_draws)
        rows = {label: values.reshape(shape) for label, values in zip(self.model.layout.labels, model_draws.T)}
        rows |= {label: np.full(shape, value) for label, value in self.model.fixed.items()}
        for name in self.extra_variable_names:
            rows |= _draws_by_label(self._groups["posterior"][name])
        return rows

    def reported_draws(self) -> pd.DataFrame:
        """Return the draws on the user's scale, chain after chain, with a column for each summary row."""
        rows = self._summary_rows(self.model.to_reported(self.parameters))
        return pd.DataFrame({label: draws.ravel() for label, draws in rows.items()})

    @property
    def sample_groups(self) -> dict[str, xr.Dataset]:
        """The groups for ArviZ that hold the draws and the sampler's statistics."""
        return {name: group for name, group in self._sampled_groups.items() if name in ("posterior", "sample_stats")}

    @property
    def draw_coords(self) -> dict[str, Array]:
        """The labels of the chains and the draws."""
        return {dim: self._groups["posterior"][dim].values for dim in SAMPLE_DIMS}

    def thinned_positions(self, total: int | None) -> Array:
        """Return the positions in ``parameters`` of about ``total`` evenly spaced draws, ``(n_chains, n_kept)``."""
        n_kept = self.n_draws if total is None else min(math.ceil(total / self.n_chains), self.n_draws)
        return self.n_draws * np.arange(self.n_chains)[:, None] + np.arange(n_kept) * self.n_draws // n_kept

    def _importance_problems(self, importance: ImportanceDiagnostics, ess: pd.Series) -> list[str]:
        """Return the reason not to trust an importance sample, if any. R-hat says nothing of independent draws."""
        if problem := importance.weights_problem():
            return [f"{problem}, so part of the posterior may have been missed: use method='nuts'."]
        if self.loadings_warning():  # the weights may pass, yet the loading's sd comes out too low
            return [
                "Where the frailty is near 0, a loading has a long, thin tail that importance sampling cuts short: "
                "use method='nuts'."
            ]
        if ess.min() < _MIN_ESS * self.n_chains:
            return [
                f"The effective sample size (ESS) of {ess.idxmin()} is {ess.min():.0f}, below {_MIN_ESS} a chain: "
                "raise draws, or use method='nuts'."
            ]
        return []

    def convergence_message(self) -> str:
        """Return the reasons not to trust the sample, or an empty string."""
        if self.is_prior:
            return ""
        mixing = self.convergence_table.loc[self._varying_labels]
        r_hat = mixing["r_hat"].fillna(np.inf)
        ess = mixing[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1)
        problems = []
        if missed := self._groups.get("sample_stats", xr.Dataset()).attrs.get(MISSED_MODE_ATTR):
            problems.append(missed)
        if self.importance:
            return " ".join([*problems, *self._importance_problems(self.importance, ess)])
        if self.n_divergent:
            problems.append(
                f"{self.n_divergent} of {len(self.parameters):,} transitions were divergent, so part of the posterior "
                "may have been missed: raise target_accept towards 0.99, or use tighter priors or a simpler model."
            )
        if r_hat.max() > _MAX_R_HAT:
            problems.append(
                f"The chains disagree about {r_hat.idxmax()} (R-hat {r_hat.max():.3f}, above {_MAX_R_HAT}): "
                "raise tune and draws."
            )
        if ess.min() < _MIN_ESS * self.n_chains:
            problems.append(
                f"The effective sample size (ESS) of {ess.idxmin()} is {ess.min():.0f}, below {_MIN_ESS} a chain: "
                "raise draws."
            )
        return " ".join(problems)

    @cached_property
    def cure_warning(self) -> str:
        """A warning's text, if follow-up is too short for a cure fraction or its origin is far from the data."""
        return "" if self.is_prior else cure_warnings.cure_fraction_warning(self.model, self.parameters)

    def loadings_warning(self) -> str:
        """Return a warning's text if the frailty may well be absent, so that its loadings just follow their priors."""
        if self.is_prior or not self.model.free_loadings:
            return ""
        theta = self.parameters.theta
        if theta.mean() >= _MIN_THETA_Z * theta.std():
            return ""
        return weak_frailty_warning(self.model.free_loadings, "its prior decides much")

    @cached_property
    def cluster_loglik(self) -> Array:
        """The pointwise log-likelihood of one copy of each cluster, ``(n_chains, n_draws, n_clusters)``."""
        saved = self._groups.get("log_likelihood", {}).get(self.observed_name)
        if saved is not None and saved.shape[-1] == len(self.model.data.cluster_labels):
            terms = saved.values.reshape(len(self.parameters), -1)
        else:
            terms = ParametricLikelihood(self.model).cluster_loglik(self.parameters)
        return psis.break_ties(terms).reshape(self.n_chains, self.n_draws, -1)

    def _log_likelihood(self, repeats: Array | None = None) -> xr.Dataset:
        """Return the log-likelihood group, with each cluster's term once, or as many times as ``repeats`` says."""
        terms = self.cluster_loglik
        clusters = storable_labels(self.model.data.cluster_labels)
        if repeats is not None:
            terms = np.repeat(terms, repeats, axis=-1)
            copies = [f"{label} ({copy + 1})" for label, count in zip(clusters, repeats) for copy in range(count)]
            clusters = np.array(copies)
        coords = self.draw_coords | {CLUSTER_DIM: clusters}
        return xr.Dataset({self.observed_name: ((*SAMPLE_DIMS, CLUSTER_DIM), terms)}, coords)

    def _observed_data(self) -> xr.Dataset:
        response = self.model.event.data.response
        matrix = to_observed_matrix(response, bounds=response.upper is not None)
        return xr.Dataset({self.observed_name: (("row", "field"), matrix)}, row_coords(self.model))

    def idata_groups(self, at_any_size: bool) -> dict[str, xr.Dataset]:
        """Return the groups for ArviZ, by name.

        ArviZ takes no counts. So the log-likelihood repeats each cluster's term, and is left out if the weights are not
        whole counts. A large one is also left out, unless it is wanted ``at_any_size`` and has no repeats.
        """
        data = self.model.data
        groups = dict(self._groups)
        groups.setdefault("observed_data", self._observed_data())
        if self.is_prior:  # ArviZ would cross-validate it as if the draws were the posterior's
            return groups
        is_small = len(self.parameters) * data.cluster_frequencies.sum() <= MAX_LOGLIK_TERMS
        if data.weights.has_repeats and is_small:
            terms = self._log_likelihood(data.cluster_frequencies.astype(np.int64))
        elif data.weights.kind == "counts" and not data.weights.has_repeats and (is_small or at_any_size):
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
                original = self._sampled_groups.get(name, xr.Dataset())
                original = (
                    original[list(original.data_vars)] if original.data_vars else xr.Dataset(coords=self.draw_coords)
                )
                added[name] = _with_additions(
                    original, groups[name].drop_vars(self.observed_name, errors="ignore"), name
                )
        self._groups = self._sampled_groups | added

    @property
    def has_log_likelihood(self) -> bool:
        """Whether the pointwise log-likelihood has been computed already."""
        return "cluster_loglik" in vars(self)

    def loo_groups(self) -> dict[str, xr.Dataset]:
        """Return the groups that ArviZ's LOO needs, with one term for each cluster whatever its count."""
        return {"posterior": self._groups["posterior"], "log_likelihood": self._log_likelihood()}
