"""Comparing fits of the same data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.classical.hypothesis import TestResult, boundary_test, chi_squared_test
from bayesfrail.data.weights import weighted_sd
from bayesfrail.errors import ConvergenceWarning, warn
from bayesfrail.results.fit import Fit


def _check_alike(fits: Mapping[str, Any]) -> bool:
    """Refuse fits whose criteria mean different things. Returns whether they are Bayesian."""
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise TypeError(f"{name!r} is a {type(fit).__name__}, not a result of fitbayes or fitfrail.")
        fit._model.data.weights.require_likelihood("Use wald_test() on the larger model.")
    (first_name, first), *others = fits.items()
    bayesian = hasattr(first, "loo")
    for name, fit in others:
        pair, data, first_data = f"{first_name!r} and {name!r}", fit._model.data, first._model.data
        if hasattr(fit, "loo") != bayesian:
            raise ValueError(f"Cannot compare {pair}: one is Bayesian and the other is by maximum likelihood.")
        if data.fingerprint() != first_data.fingerprint():
            raise ValueError(
                f"Cannot compare {pair}: they were fitted to different rows ({first.n_obs:,} and {fit.n_obs:,} of "
                "them), "
                "times or weights. Drop incomplete rows before fitting."
            )
        if bayesian and sorted(data.cluster_hashes()) != sorted(first_data.cluster_hashes()):
            raise ValueError(
                f"Cannot compare {pair}: LOO leaves out different units (clusters) in them. "
                "Give both the same cluster(), "
                "with frailty='none' for the one without frailty."
            )
        if not bayesian and fit._model.parametric != first._model.parametric:
            raise ValueError(
                f"Cannot compare {pair}: a nonparametric baseline's likelihood is on another scale than a "
                "parametric one's."
            )
        if not bayesian and not fit._model.parametric:
            strata = [d.fingerprint(d.rows.stratum) for d in (data, first_data)]
            if fit.ties != first.ties or strata[0] != strata[1]:
                raise ValueError(
                    f"Cannot compare {pair}: partial likelihoods with different strata or ties are on different scales."
                )
    if unsure := [name for name, fit in fits.items() if not fit.converged]:
        warn(f"The comparison rests on fits that did not converge: {', '.join(map(str, unsure))}.", ConvergenceWarning)
    return bayesian


def _by_loo(fits: Mapping[str, Any]) -> pd.DataFrame:
    results = {name: fit.loo() for name, fit in fits.items()}
    # Equal hashes mean equal outcomes and counts, so this order pairs the fits' clusters.
    orders = {name: np.argsort(fit._model.data.cluster_hashes(), kind="stable") for name, fit in fits.items()}
    terms = {name: np.asarray(loo.elpd_i)[orders[name]] for name, loo in results.items()}
    best = max(results, key=lambda name: results[name].elpd)
    copies = fits[best]._model.data.cluster_copies[orders[best]]
    rows = {}
    for name, loo in results.items():
        differences = terms[name] - terms[best]
        rows[name] = {
            "elpd": loo.elpd,
            "se": loo.se,
            "p": loo.p,
            "elpd_diff": copies @ differences,
            "dse": np.sqrt(copies.sum()) * weighted_sd(differences, copies),
            "n_high_k": int(fits[name]._unreliable(loo).sum()),
        }
    return pd.DataFrame.from_dict(rows, orient="index").sort_values("elpd", ascending=False)


def compare(fits: Mapping[str, Any]) -> pd.DataFrame:
    """Rank fits of the same rows, best first: Bayesian ones by leave-one-cluster-out, the others by AIC.

    Returns
    -------
    For Bayesian fits ``rank, elpd, se, p, elpd_diff, dse, n_high_k``: the difference from the best with its standard
    error, and the number of clusters with a high Pareto k. Otherwise ``rank, loglik, df, aic, delta_aic, weight, bic``.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("compare takes a dict of named fits, such as {'gamma': one, 'lognormal': another}.")
    if _check_alike(fits):
        table = _by_loo(fits)
    else:
        table = pd.DataFrame(
            [(f.loglik, f.n_parameters, f.aic, f.bic) for f in fits.values()],
            list(fits),
            ["loglik", "df", "aic", "bic"],
        )
        table = table.sort_values("aic")
        table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
        table.insert(4, "weight", (support := np.exp(-table["delta_aic"] / 2)) / support.sum())
    table.insert(0, "rank", range(len(table)))
    return table


def _check_nested(small: Any, large: Any) -> None:
    inner, outer = small._model, large._model
    if large.n_parameters <= small.n_parameters:
        raise ValueError("lrtest(small, large) takes the model with fewer parameters first, nested within the other.")
    same_clusters = inner.data.fingerprint(inner.data.cluster) == outer.data.fingerprint(outer.data.cluster)
    if inner.has_frailty and (
        inner.frailty.name != outer.frailty.name or not same_clusters or inner.delayed_entry != outer.delayed_entry
    ):
        raise ValueError("The models are not nested: their frailties differ. Use compare().")
    either_effect = inner.parametric and inner.baseline.time_ratio_power(np.zeros((1, 2))) is not None
    same_family = inner.baseline_name == outer.baseline_name and set(small.knots or []) <= set(large.knots or [])
    if not (same_family or (inner.parametric and inner.baseline.nests_in(outer.baseline))) or (
        inner.effects != outer.effects and inner.terms and not either_effect
    ):
        raise ValueError(
            f"The {inner.baseline_name} {inner.effects} model is not nested in the interior of the "
            f"{outer.baseline_name} {outer.effects} one. Use compare()."
        )
    if inner.terms and inner.data.frame.index.equals(outer.data.frame.index):
        X, wanted = (m.data.rows.X - m.data.rows.X.mean(axis=1, keepdims=True) for m in (outer, inner))
        if outer.strata > 1:
            counts, stratum = np.bincount(outer.data.rows.stratum), outer.data.rows.stratum
            X, wanted = (
                m - np.reshape([(np.bincount(stratum, x) / counts)[stratum] for x in m], m.shape) for m in (X, wanted)
            )
        basis = np.linalg.qr(X.T)[0]
        left = (
            np.linalg.norm(wanted - wanted @ basis @ basis.T, axis=1)
            / inner.data.rows.X.std(axis=1)
            / len(basis) ** 0.5
        )
        if left.max() > 1e-6 and np.array_equal(inner.data.outcome.time, outer.data.outcome.time):
            raise ValueError(
                f"The models are not nested: the larger lacks '{inner.terms[int(left.argmax())]}'. Use compare()."
            )


def lrtest(small: Any, large: Any) -> TestResult:
    """The likelihood-ratio test of one ``fitfrail`` model within another, with ``statistic``, ``df`` and ``pvalue``.

    If only the larger has a frailty, the null lies on a boundary, and the p-value comes from an even mixture of
    chi-squared laws on ``df - 1`` and ``df`` degrees of freedom.
    """
    if _check_alike({"small": small, "large": large}):
        raise ValueError("lrtest takes maximum-likelihood fits. Compare Bayesian fits with compare().")
    if any(fit.method == "score" and fit._model.has_frailty for fit in (small, large)):
        raise ValueError("A fit by method='score' does not maximise the likelihood. Refit with method='ml'.")
    _check_nested(small, large)
    statistic, df = 2 * (large.loglik - small.loglik), large.n_parameters - small.n_parameters
    if statistic < -1e-4:
        raise ValueError("The larger model fits worse than the smaller, so it does not contain it. Use compare().")
    test = boundary_test if large._model.has_frailty and not small._model.has_frailty else chi_squared_test
    return test("Likelihood-ratio test", statistic, df)
