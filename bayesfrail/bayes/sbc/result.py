"""The result of simulation-based calibration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from bayesfrail._runtime.display import escape_label, get_or_create_panels
from bayesfrail.bayes.diagnostics import uniformity

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Calibration:
    """The ranks and diagnostics of a simulation-based calibration, as ``sbc`` returns them.

    Attributes
    ----------
    ranks : pandas.DataFrame
        For each simulation, how many of ``n_draws`` thinned posterior draws fell below the true value: a column for
        each row of a fit's summary, and ``loglik`` for the log-likelihood. A failed refit's row is NaN.
    runs : pandas.DataFrame
        For each simulation: ``events``, ``divergences``, the smallest ``ess``, the ``draws`` taken, and any ``error``.
        Under importance sampling, also its ``pareto_k``, and the ``method`` that gave the ranks.
    n_draws : int
        The number of thinned posterior draws among which each true value is ranked.
    """

    ranks: pd.DataFrame
    runs: pd.DataFrame
    n_draws: int = 99

    @property
    def n_failed(self) -> int:
        """The number of refits that raised an error."""
        return int((self.runs["error"] != "").sum())

    @property
    def n_divergent(self) -> int:
        """The number of refits that had any divergence. Their ranks are kept."""
        return int((self.runs["divergences"] > 0).sum())

    def _successful_ranks(self) -> pd.DataFrame:
        return self.ranks.dropna().astype(int)

    def summary(self) -> pd.DataFrame:
        """Test each quantity's ranks for uniformity.

        Returns
        -------
        pandas.DataFrame
            A row for each quantity, with the ``pvalue`` of the test; the ``mean_rank``, scaled to between 0 and 1,
            which should be near 0.5; and the numbers of refits, ``n, n_divergent, n_failed``.

        Notes
        -----
        The p-values are simulated, so they come in steps of about 1/4000. Smaller ones are a conservative (Bonferroni)
        bound, so they can be compared with a threshold that is corrected for any number of quantities.

        References
        ----------
        Säilynoja, Bürkner and Vehtari (2022), Statistics and Computing 32, 32.
        """
        ranks = self._successful_ranks()
        pvalues = {name: uniformity.pvalue(column.to_numpy(), self.n_draws + 1) for name, column in ranks.items()}
        table = pd.DataFrame({"pvalue": pvalues, "mean_rank": ranks.mean() / self.n_draws})
        return table.assign(n=len(ranks), n_divergent=self.n_divergent, n_failed=self.n_failed)

    def plot(self, *, level: float = 0.95, ax: Sequence[Axes] | None = None) -> Figure:
        """Plot the empirical distribution function (ECDF) of each quantity's ranks, minus the uniform one.

        Parameters
        ----------
        level : float
            The probability that the band contains the whole curve, if the ranks are uniform.
        ax : sequence of matplotlib.axes.Axes, optional
            One for each quantity.

        Returns
        -------
        matplotlib.figure.Figure
        """
        ranks = self._successful_ranks()
        pvalues = self.summary()["pvalue"]
        grid = get_or_create_panels(len(ranks.columns), 3, (3.4, 2.6), ax)
        for panel, (name, column) in zip(grid, ranks.items()):
            uniformity.plot_ecdf_difference(panel, column.to_numpy(), self.n_draws + 1, "rank", level)
            panel.set_title(escape_label(f"{name}: p = {pvalues[name]:.2g}"), fontsize="medium")
        figure = grid[0].figure
        figure.suptitle(format_refit_counts(self))
        return figure

    def __repr__(self) -> str:
        return f"Simulation-based calibration: {format_refit_counts(self)}\n{self.summary()[['pvalue', 'mean_rank']]}"


def format_refit_counts(result: Calibration) -> str:
    """Return a phrase that counts the simulations, and the refits that were redone, diverged or failed."""
    by_nuts = f", {(result.runs['method'] == 'nuts').sum()} redone by NUTS" if "method" in result.runs else ""
    return f"{len(result.ranks)} simulations{by_nuts}, {result.n_divergent} with divergences, {result.n_failed} failed"
