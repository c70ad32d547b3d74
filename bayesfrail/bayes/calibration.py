"""Simulation-based calibration, after Talts, Betancourt, Simpson, Vehtari and Gelman (2018), arXiv:1804.06788."""

import copy
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail import _compat
from bayesfrail._display import panels, text
from bayesfrail._parallel import replicate
from bayesfrail._types import Array, Seed
from bayesfrail.bayes import uniformity
from bayesfrail.bayes.api import parametric_model
from bayesfrail.bayes.priors import Priors
from bayesfrail.bayes.replicates import populate
from bayesfrail.bayes.sampler import Sampler
from bayesfrail.data.weights import GivenWeights
from bayesfrail.errors import ConvergenceWarning, check_count, choose, warn
from bayesfrail.laws.frailties import get_frailty
from bayesfrail.likelihood.graph import Likelihood
from bayesfrail.simulate.censoring import draw_positive
from bayesfrail.simulate.schedule import Schedule

_KEPT = 99  # posterior draws that the truth is ranked among
_FIRST_RUN, _LONGEST_RUN = 4 * _KEPT, 64 * _KEPT


@dataclass(frozen=True, repr=False)
class Calibration:
    """The result of ``sbc``.

    Attributes
    ----------
    ranks : DataFrame
        For each simulation, how many of ``n_draws`` thinned posterior draws fell below the true value: a column for
        each row of a fit's summary, and ``loglik`` for the log-likelihood. A failed refit's row is NaN.
    runs : DataFrame
        For each simulation: ``events``, ``divergences``, the least ``ess``, the ``draws`` taken, and any ``error``.
    """

    ranks: pd.DataFrame
    runs: pd.DataFrame
    n_draws: int = _KEPT

    @property
    def n_failed(self) -> int:
        return int((self.runs["error"] != "").sum())

    @property
    def n_divergent(self) -> int:
        """The refits that had any divergence. Their ranks are kept."""
        return int((self.runs["divergences"] > 0).sum())

    def _complete(self) -> pd.DataFrame:
        return self.ranks.dropna().astype(int)

    def summary(self) -> pd.DataFrame:
        """For each quantity the ``pvalue`` of uniform ranks, the ``mean_rank`` as a share, and the refits."""
        ranks = self._complete()
        pvalues = {name: uniformity.pvalue(column.to_numpy(), self.n_draws + 1) for name, column in ranks.items()}
        table = pd.DataFrame({"pvalue": pvalues, "mean_rank": ranks.mean() / self.n_draws})
        return table.assign(n=len(ranks), n_divergent=self.n_divergent, n_failed=self.n_failed)

    def _headline(self) -> str:
        return f"{len(self.ranks)} simulations, {self.n_divergent} with divergences, {self.n_failed} failed"

    def plot(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """Each quantity's rank ECDF less the uniform one, with a simultaneous band. Returns the Figure."""
        ranks, pvalues = self._complete(), self.summary()["pvalue"]
        grid = panels(ranks.shape[1], 3, (3.4, 2.6), ax)
        for own, (name, column) in zip(grid, ranks.items()):
            uniformity.plot(own, column.to_numpy(), self.n_draws + 1, "rank", level)
            own.set_title(text(f"{name}: p = {pvalues[name]:.2g}"), fontsize="medium")
        grid[0].figure.suptitle(self._headline())
        return grid[0].figure

    def __repr__(self) -> str:
        return f"Simulation-based calibration: {self._headline()}\n{self.summary()[['pvalue', 'mean_rank']]}"


def _one(
    priors: Priors, source: Priors, schedule: Schedule, options: dict[str, Any], rng: np.random.Generator
) -> tuple[Array, dict[str, Any]]:
    truth = source.draw(1, rng)
    rows, frailty = populate(source.model, truth, rng)
    outcome = schedule.observe(rows.failures(frailty, schedule.start, rng))
    if not source.model.has_frailty:
        truth = replace(truth, theta=np.array([priors.model.frailty.null]))
    priors = copy.copy(priors)  # the same priors and scale, on the new outcomes
    priors.model = model = priors.model.with_fields(outcome=outcome)
    record = {"events": int(outcome.event.sum()), "divergences": 0, "ess": math.nan, "draws": _FIRST_RUN, "error": ""}
    draws = _FIRST_RUN
    try:
        sampler = Sampler(priors)
        while True:
            run = sampler.run(
                **{"tune": 300} | options, draws=draws, chains=1, cores=1, seed=int(rng.integers(2**31)), progress=False
            )
            sample = priors.parameters(run.linked[0])
            ess = min(min(_compat.mixing(values[None])[1:]) for values in model.ordered(sample).T)
            if not ess < _KEPT or draws == _LONGEST_RUN:
                break
            draws = min(_KEPT * math.ceil(1.5 * draws / max(ess, 1)), _LONGEST_RUN)
    except (ValueError, RuntimeError, FloatingPointError) as error:
        return np.full(len(model.labels) + 1, np.nan), record | {"error": str(error) or type(error).__name__}
    likelihood, thinned = Likelihood(model), sample.take(slice(None, None, draws // _KEPT))
    kept, true = (np.column_stack([model.ordered(x), likelihood.terms(x).sum(axis=1)]) for x in (thinned, truth))
    ranks = (kept < true).sum(axis=0) + rng.integers((kept == true).sum(axis=0) + 1)
    return ranks, record | {"divergences": run.divergences, "ess": ess, "draws": draws}


def sbc(
    formula: str,
    data: Any,
    *,
    simulations: int = 200,
    priors: Mapping[str, Any] | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    baseline: str = "weibull",
    frailty: str | None = None,
    effects: str | None = None,
    delayed_entry: bool = False,
    knots: Any = None,
    weights: GivenWeights = None,
    subject: str | None = None,
    censoring: Any = None,
    simulate_from: Mapping[str, Any] | None = None,
    **sampler: Any,
) -> Calibration:
    """Check that ``fitbayes`` is calibrated on your own design.

    Each simulation draws parameters from the prior, simulates outcomes for the data's covariates and clusters, refits,
    and ranks the truth among the posterior draws. The priors and the censoring times are fixed beforehand, so the
    ranks of a correct model and sampler are uniform.

    Parameters
    ----------
    formula, data, priors, baseline, frailty, effects, delayed_entry, knots, weights, subject
        As in ``fitbayes``.
    simulations, seed, n_jobs, progress
        A seed gives the same result for any ``n_jobs``.
    censoring : frozen SciPy distribution or times, optional
        By default the censoring times are estimated from the data.
    simulate_from : mapping, optional
        Other ``"priors"`` or another ``"frailty"`` to simulate from, to see what a wrong model looks like.
    **sampler
        ``tune``, ``target_accept`` and the like.
    """
    model = parametric_model(
        formula,
        data,
        baseline=baseline,
        frailty=frailty,
        effects=effects,
        delayed_entry=delayed_entry,
        knots=knots,
        weights=weights,
        subject=subject,
    ).written_out()
    fitted, rng = Priors(model, priors), np.random.default_rng(seed)
    other = {
        choose("key of simulate_from", key, ["priors", "frailty"]): value
        for key, value in (simulate_from or {}).items()
    }
    law = get_frailty(other.get("frailty", model.frailty.name))
    inherited = {
        key: dist
        for key, dist in fitted.given.items()
        if key != "theta" or (law.most == model.frailty.most and law.name != "none")
    }
    source = Priors(replace(model, frailty=law), inherited | dict(other.get("priors", {})))
    if fixed := sampler.keys() & {"draws", "chains", "cores"}:
        raise TypeError(
            f"sbc chooses {', '.join(sorted(fixed))} itself: it runs one chain until it has {_KEPT} effective draws."
        )
    schedule = Schedule.of(model.data.outcome, rng)
    if censoring is not None:
        wait = draw_positive("censoring", censoring, len(schedule.limit), rng)
        schedule = replace(schedule, limit=wait if schedule.start is None else schedule.start + wait)

    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", RuntimeWarning
        )  # extreme draws from the prior overflow on the way to a recorded failure
        found = replicate(
            partial(_one, fitted, source, schedule, sampler),
            check_count("simulations", simulations),
            rng,
            n_jobs,
            progress,
            "Calibration",
        )
    result = Calibration(
        pd.DataFrame([ranks for ranks, _ in found], columns=[*model.labels, "loglik"]),
        pd.DataFrame([run for _, run in found]),
    )
    if result.n_failed == simulations:
        raise ValueError(f"Every refit failed. The first: {result.runs['error'].iloc[0]}")
    slow = int((result.runs["ess"] < _KEPT).sum())
    if result.n_failed or result.n_divergent or slow:
        warn(
            f"{result._headline()}; {slow} mixed too slowly to thin. See .runs; "
            "priors that allow absurd data are the usual cause.",
            ConvergenceWarning,
        )
    return result
