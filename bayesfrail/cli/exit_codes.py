"""The command line's exit statuses, and the rule by which a simulation-based calibration fails."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bayesfrail.bayes.sbc.result import Calibration

EXIT_SUCCESS = 0
EXIT_ERROR = 1
EXIT_DIAGNOSTICS_FAILED = 3  # argparse takes 2 for bad usage
EXIT_INTERRUPTED = 130  # as shells report Ctrl-C

FAMILYWISE_ERROR_RATE = 0.01  # how often a calibrated model may fail, over all its quantities together
MAX_FAILED_REFIT_FRACTION = 0.2  # of refits; the ranks say nothing about the data sets that could not be fitted


def calibration_failure_reasons(result: Calibration) -> list[str]:
    """Return each reason for which a calibration fails, as a clause. The list is empty if it passes.

    The quantities share ``FAMILYWISE_ERROR_RATE`` equally. That is Bonferroni's correction, which holds however their
    ranks depend on each other. A threshold below the resolution of the simulated p-values can still be met, since below
    that resolution a p-value is given by a bound.
    """
    reasons = []
    pvalues = result.summary()["pvalue"]
    threshold = FAMILYWISE_ERROR_RATE / len(pvalues)
    rejected = pvalues[pvalues < threshold]
    if len(rejected):
        listed = ", ".join(f"{name} (p = {pvalue:.2g})" for name, pvalue in rejected.items())
        reasons.append(
            f"the ranks are not uniform for {listed}; with {len(pvalues)} quantities the limit is p = {threshold:.2g}"
        )
    n_simulations = len(result.ranks)
    if result.n_failed / n_simulations > MAX_FAILED_REFIT_FRACTION:
        reasons.append(
            f"{result.n_failed} of {n_simulations} refits failed, which is over {MAX_FAILED_REFIT_FRACTION:.0%}, "
            "so the ranks of the rest prove nothing"
        )
    return reasons
