"""The questions that every fit answers."""

import os
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail._display import as_html
from bayesfrail._types import Array
from bayesfrail.classical.discrimination import Roc, measures, roc
from bayesfrail.laws.frailties import FRAILTIES
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.results import curve_plots, plots, prediction
from bayesfrail.results.hazards import Hazard
from bayesfrail.results.targets import COLUMNS, Targets
from bayesfrail.results.uncertainty import Spread


class Fit:
    """What ``BayesFit`` and ``MLFit`` share. Intervals are 95% unless ``level`` says otherwise.

    Attributes
    ----------
    converged : bool
    message : str
        Why not, if the fit did not converge.
    n_obs, n_events, n_clusters, n_dropped : int
        Without ``cluster()``, each row is a cluster. They count what the table holds, whatever its weights.
    formula, baseline, frailty, effects : str
    knots : list of float or None
    """

    def __init__(self, model: Model, message: str) -> None:
        data = model.data
        self._model, self.message, self.converged = model, message, not message
        self.n_obs, self.n_events = len(data.cluster), int(data.outcome.event.sum())
        self.n_clusters, self.n_dropped = len(data.clusters), data.n_dropped
        self.formula, self.baseline = data.formula.text, model.baseline_name
        self.frailty, self.effects = model.frailty.name, model.effects
        self.knots = None if model.scale.knots is None else model.scale.knots[:-1]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        raise NotImplementedError

    @property
    def _hazard(self) -> Hazard:
        """Under every parameter value that the intervals need."""
        raise NotImplementedError

    @property
    def _point(self) -> Hazard:
        """Under those that the frailties' conditional law needs."""
        return self._hazard

    def _spread_parameters(self) -> tuple[Parameters, Spread]:
        raise NotImplementedError

    def _title(self) -> str:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        raise NotImplementedError

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array], dict[str, Any]]:
        """What a file must hold besides the model: a JSON record, arrays, and xarray groups."""
        raise NotImplementedError

    def predict(
        self, newdata: Any = None, *, times: Any, kind: str = "survival", conditional: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """Curves for each row of ``newdata``, or of the data fitted.

        Parameters
        ----------
        times : number or sequence
        kind : {"survival", "hazard", "cumhaz", "rmst"}
            ``"rmst"`` is the mean time lived before each time.
        conditional : bool
            By default the frailty is averaged out. If true, it is conditioned on what the row's cluster has shown; a
            cluster that the fit has not seen gets the marginal curve.

        Returns
        -------
        A long DataFrame ``row, time, estimate, lower, upper``, where ``row`` is the row's index label.
        """
        targets = Targets.of(self._model, newdata, conditional)
        return prediction.predict(self._hazard, targets, times, kind, level)

    def residual_life(
        self,
        life: Any,
        newdata: Any = None,
        *,
        kind: str = "mean",
        p: float = 0.5,
        conditional: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The time that remains after surviving to ``life``, as a long DataFrame ``row, life, estimate, lower, upper``.

        ``kind`` is ``"mean"``, ``"median"``, or ``"percentile"``, the time by which a share ``p`` will have failed. A
        value that does not exist is ``inf``. If that is so in some posterior draws, there is a warning and a column
        ``infinite_share``. With the nonparametric baseline the mean stops at the end of follow-up, and a percentile
        beyond it is NaN.
        """
        targets = Targets.of(self._model, newdata, conditional)
        return prediction.residual_life(self._hazard, targets, life, kind, p, level)

    def adjusted_survival(
        self, times: Any, by: str | None = None, *, standardize: bool = True, level: float = 0.95
    ) -> pd.DataFrame:
        """The marginal survival curve averaged over the subjects, each with the covariates of its first row.

        ``by`` gives a curve for each value of a column. If the model uses that column, each curve sets every row to
        that value, so that the curves differ in nothing else. Otherwise, or with ``standardize=False``, each averages
        over the group's own rows.
        """
        return prediction.adjusted_survival(self._hazard, times, by, standardize, level)

    def frailties(self, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's frailty given its data: the mean and an interval. An ML fit takes its parameters as known."""
        return prediction.frailties(self._point, level)

    def _ratios(self, effects: str, level: float) -> pd.DataFrame:
        model, (parameters, spread) = self._model, self._spread_parameters()
        beta = parameters.beta
        if effects != model.effects:
            power = (
                model.baseline.time_ratio_power(parameters.phi[:, 0])
                if model.parametric and model.strata == 1
                else None
            )
            if power is None:
                wanted = "time" if effects == "aft" else "hazard"
                raise ValueError(f"This model has no constant {wanted} ratios. Fit it with effects={effects!r}.")
            beta = -beta * power[:, None] ** (1 if model.aft else -1)
        with np.errstate(over="ignore"):
            found = spread.summarise(np.exp(beta), level)
        return pd.DataFrame(dict(zip(COLUMNS, found)), index=model.terms)

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """Per unit of each covariate, at equal frailty. An unstratified Weibull AFT fit has them too."""
        return self._ratios("ph", level)

    def time_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """Per unit of each covariate. An unstratified Weibull or exponential PH fit has them too."""
        return self._ratios("aft", level)

    def kendall_tau(self, level: float = 0.95) -> pd.Series:
        """Kendall's rank correlation between two lifetimes of a cluster."""
        parameters, spread = self._spread_parameters()
        found = spread.summarise(self._model.frailty.kendall_tau(parameters.theta), level)
        return pd.Series(map(float, found), index=COLUMNS, name="kendall_tau")

    def _risk_scores(self) -> Array:
        """Higher for earlier failure. Summed term by term, so that equal rows get exactly equal scores."""
        model, beta = self._model, self._point.parameters.beta.mean(axis=0)
        score = sum((b * x for b, x in zip(beta, model.data.rows.X)), model.data.rows.offset)
        return -score if model.aft else score

    def discrimination(self) -> pd.Series:
        """How well the covariates order the failures: ``c_index, k_index, D, r2_p, r2_d``.

        All but Harrell's ``c_index`` assume proportional hazards, and are NaN under ``effects="aft"``.
        """
        efron = getattr(self, "ties", "") == "efron"
        return measures(self._model.data, self._model.link_subjects(), self._risk_scores(), not self._model.aft, efron)

    def roc(self, time: float) -> Roc:
        """The ROC curve of the risk score for failure by ``time``, with ``auc``, ``curve`` and ``plot()``."""
        return roc(self._model.data, self._model.link_subjects(), self._risk_scores(), time)

    def plot_survival(
        self, newdata: Any = None, *, times: Any = None, conditional: bool = False, level: float = 0.95, ax: Any = None
    ) -> Any:
        """Survival curves with bands, for the rows of ``newdata`` or for a few typical subjects."""
        return curve_plots.curves(self._hazard, "survival", newdata, times, conditional, level, ax)

    def plot_hazard(
        self, newdata: Any = None, *, times: Any = None, conditional: bool = False, level: float = 0.95, ax: Any = None
    ) -> Any:
        """Hazards with bands. That of the nonparametric baseline is smoothed."""
        return curve_plots.curves(self._hazard, "hazard", newdata, times, conditional, level, ax)

    def plot_residual_life(
        self, life: Any = None, newdata: Any = None, *, kind: str = "median", p: float = 0.5, conditional: bool = False,
        level: float = 0.95, ax: Any = None,
    ) -> Any:  # fmt: skip
        """Residual life against the time already survived."""
        return curve_plots.residual_life(self._hazard, life, newdata, kind, p, conditional, level, ax)

    def plot_frailties(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """A caterpillar of the clusters' frailties."""
        return plots.caterpillar(self.frailties(level), ax)

    def plot_frailty_laws(self, *, ax: Any = None) -> Any:
        """The fitted frailty's density, beside those of the other laws at the same Kendall's tau."""
        theta = self._point.parameters.theta.mean(keepdims=True)
        tau = float(FRAILTIES[self.frailty].kendall_tau(theta)[0])
        return plots.frailty_densities(plots.laws_with_tau(tau) if tau > 1e-4 else [], ax, highlight=self.frailty)

    def plot_coefficients(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """A forest of the hazard ratios or time ratios."""
        return plots.forest(self._ratios(self.effects, level), "time ratio" if self._model.aft else "hazard ratio", ax)

    def plot_loglog(self, by: str | None = None, *, ax: Any = None) -> Any:
        """``log(-log S)`` of the Kaplan-Meier curve against log time, with the line that a Weibull would give."""
        return plots.loglog(self._model.data, by, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file that ``bayesfrail.load`` opens. It holds the formula's columns of the data."""
        from bayesfrail.results import storage

        record, arrays, groups = self._stored()
        storage.write(path, self._model, record | {"message": self.message}, arrays, groups)

    def _lines(self) -> tuple[list[str], list[str]]:
        data = self._model.data
        counts = f"{self.n_obs:,} rows, {self.n_events:,} events"
        if data.clustered:
            counts += f", {self.n_clusters:,} clusters"
        copies = data.weights.copies
        if (copies != 1).any():
            counts += f", counted as {copies.sum():,.10g} rows and {copies[data.outcome.event].sum():,.10g} events"
        if self.n_dropped:
            counts += f"; {self.n_dropped:,} rows dropped"
        failure = [] if self.converged else [f"NOT CONVERGED. {self.message}"]
        return [f"{self._title()}: {self._model.describe()}", self.formula, counts], [*self._notes(), *failure]

    def _display_table(self) -> pd.DataFrame:
        formats = {"r_hat": "{:.3f}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}"}
        return self.summary().apply(lambda column: column.map(formats.get(column.name, "{:#.4g}").format))

    def __repr__(self) -> str:
        head, foot = self._lines()
        table = self._display_table().to_string() if self._model.labels else "(no parameters)"
        return "\n".join([*head, "", table, "", *foot])

    def _repr_html_(self) -> str:
        head, foot = self._lines()
        return as_html(head, self._display_table().to_html(), foot)
