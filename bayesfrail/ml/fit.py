"""The result of ``fitfrail``."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayesfrail._types import Array, Seed
from bayesfrail.classical.hypothesis import TestResult, boundary_test, chi_squared_test, critical
from bayesfrail.errors import ConvergenceWarning, check_count, choose, warn
from bayesfrail.laws.baseline import Parameter
from bayesfrail.laws.links import IDENTITY, ROOT
from bayesfrail.likelihood.coordinates import Coordinates, Whitened
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.optimise import maximise
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.ml import diagnostics, sandwich
from bayesfrail.ml.bootstrap import Bootstrap, bootstrap
from bayesfrail.ml.engine import Engine, Estimate
from bayesfrail.ml.estimators import make_engine
from bayesfrail.results.deviations import Deviations, choose_anchors
from bayesfrail.results.fit import Fit
from bayesfrail.results.hazards import Hazard
from bayesfrail.results.smooth import ParametricHazard
from bayesfrail.results.steps import StepHazard
from bayesfrail.results.support import Criteria
from bayesfrail.results.uncertainty import Delta, square_root

if TYPE_CHECKING:
    from bayesfrail.results.saved import Saved


def _on_given_weights(model: Model, loglik: float) -> float:
    """The log-likelihood with the user's own sampling weights, from that with the rescaled ones."""
    weights = model.data.weights
    if not model.parametric:  # each event's denominator is rescaled too
        loglik -= math.log(weights.unit) * weights.row[model.data.outcome.event].sum()
    return weights.unit * loglik


class MLFit(Fit):
    """A fit by maximum likelihood.

    Attributes
    ----------
    loglik, aic, bic : float
        With the nonparametric baseline these are on the scale of Cox's partial likelihood. BIC counts rows, or the
        subjects that ``subject`` names. With sampling weights there is no likelihood, so the criteria are NaN.
    """

    def __init__(self, model: Model, method: str, ties: str, estimate: Estimate | None = None) -> None:
        self.method, self.ties = method, ties
        self._model = model
        self._estimate = self._engine.fit() if estimate is None else estimate
        super().__init__(model, self._estimate.message)
        self._intervals: dict[float, list[float]] = {}
        self.loglik = _on_given_weights(model, float(self._estimate.maximum.value))
        self.n_parameters = len(model.labels)
        self.aic = self.bic = math.nan
        if not model.data.weights.sampled:
            counted = slice(None) if model.data.subject is None else model.subjects.first_rows
            self.aic = 2 * self.n_parameters - 2 * self.loglik
            self.bic = self.n_parameters * math.log(model.data.weights.given[counted].sum()) - 2 * self.loglik

    @cached_property
    def _engine(self) -> Engine:
        return make_engine(self._model, self.method, self.ties)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_engine"}

    @property
    def _has_errors(self) -> bool:
        return self.converged and bool(np.isfinite(self._estimate.covariance).all())

    @cached_property
    def _best(self) -> Parameters:
        return self._engine.parameters(self._estimate.maximum.x[None])

    @cached_property
    def _baseline_covariance(self) -> Array:
        anchors = choose_anchors(self._model)
        if not self.converged or not len(anchors):
            return np.full((self.n_parameters + len(anchors),) * 2, np.nan)
        return self._engine.baseline_covariance(self._estimate, anchors)

    def _around(self, directions: Array) -> Parameters:
        """The estimate, then a small step from it along each column of ``directions``."""
        x = self._estimate.maximum.x
        return self._engine.parameters(np.vstack([x, x + Delta.STEP * directions.T]))

    @cached_property
    def _hazard(self) -> Hazard:
        if self._model.parametric:
            return ParametricHazard(self._model, self._around(self._deviations.coordinates), Delta(self._has_errors))
        deviations = self._deviations
        parameters = self._around(deviations.coordinates)
        return StepHazard(self._model, parameters, np.asarray(self._estimate.jumps), deviations)

    @cached_property
    def _point(self) -> Hazard:
        if self._model.parametric:
            return ParametricHazard(self._model, self._best, Delta(False))
        return StepHazard(self._model, self._best, np.asarray(self._estimate.jumps), Deviations.of(np.zeros((0, 0))))

    def _spread_parameters(self) -> tuple[Parameters, Delta]:
        return self._around(square_root(self._estimate.covariance)), Delta(self._has_errors)

    def _theta_interval(self, level: float) -> list[float]:
        if level not in self._intervals:
            z, law = critical(level), self._model.frailty
            ends = self._engine.strength_interval(self._estimate, z) if self._has_errors else [math.nan, math.nan]
            self._intervals[level] = sorted(float(law.theta(end)) for end in ends)
        return self._intervals[level]

    @cached_property
    def _linked(self) -> tuple[list[Parameter], Array, Array]:
        """Each parameter's link, its estimate on that scale, and their covariance."""
        model, x = self._model, self._estimate.maximum.x
        steps = 1e-6 * np.eye(len(x))
        around = self._engine.parameters(np.vstack([x, x + steps, x - steps]))
        values, links = model.ordered(around), [Parameter("beta", IDENTITY)] * len(model.terms)
        if model.parametric:
            links += [parameter for parameter in model.baseline.parameters for _ in range(model.strata)]
        with np.errstate(all="ignore"):
            jacobian = (values[1 : len(x) + 1] - values[len(x) + 1 :]).T / 2e-6
            if model.has_frailty:
                jacobian[-1, -1] = self._engine.theta(x)[1]
            covariance = jacobian @ self._estimate.covariance @ jacobian.T
        if self.on_boundary:  # no Wald error exists: report the one that the profile interval implies
            reach = max(abs(end - values[0, -1]) for end in self._theta_interval(0.95))
            covariance[-1, -1] = (reach / critical(0.95)) ** 2
        return links + [Parameter("theta", IDENTITY)] * model.has_frailty, values[0], covariance

    @property
    def on_boundary(self) -> bool:
        """Whether ``theta`` is estimated at an end of its range, such as no frailty at all."""
        return self._model.has_frailty and self.converged and not self._estimate.maximum.free[-1]

    def _link_slopes(self) -> Array:
        links, values, _ = self._linked
        return np.array([np.imag(link.link.invert(value + 1e-30j)) * 1e30 for link, value in zip(links, values)])

    @np.errstate(all="ignore")
    def vcov(self) -> pd.DataFrame:
        """The covariance of the rows of ``summary()``."""
        slopes, labels = self._link_slopes(), self._model.labels
        return pd.DataFrame(self._linked[2] * np.outer(slopes, slopes), index=labels, columns=labels)

    @np.errstate(all="ignore")
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors and intervals.

        The intervals are Wald's, on the log scale for a positive parameter; that of ``theta`` is from its profile.
        """
        (links, values, covariance), z = self._linked, critical(level)
        se, table = np.sqrt(np.diag(covariance)), np.empty((len(links), 4))
        for k, link in enumerate(links):
            centre = abs(values[k]) if link.link is ROOT else values[k]
            ends = np.array([centre, centre - z * se[k], centre + z * se[k]])
            table[k, [0, 2, 3]] = link.link.invert(np.maximum(ends, 0) if link.link is ROOT else ends)
        table[:, 1] = se * np.abs(self._link_slopes())
        if self._model.has_frailty:
            table[-1, 2:] = self._theta_interval(level)
        return pd.DataFrame(table, index=self._model.labels, columns=["estimate", "se", "lower", "upper"])

    def kendall_tau(self, level: float = 0.95) -> pd.Series:
        """Kendall's rank correlation between two lifetimes of a cluster, with the interval that ``theta``'s implies."""
        ends = self._theta_interval(level) if self._model.has_frailty else [0.0, 0.0]
        tau = self._model.frailty.kendall_tau(np.minimum([self._best.theta[0], *ends], 1e5))
        return pd.Series([tau[0], *np.sort(tau[1:])], index=["estimate", "lower", "upper"], name="kendall_tau")

    def _require_convergence(self) -> None:
        if not self.converged:
            warn(f"This rests on a fit that did not converge. {self.message}", ConvergenceWarning)

    def frailty_test(self) -> TestResult:
        """The likelihood-ratio test of no frailty, against an even mixture of 0 and chi-squared(1)."""
        if not self._model.has_frailty:
            raise ValueError("This model has no frailty to test. Add cluster() to the formula, or pass frailty=.")
        self._model.data.weights.require_likelihood("Read the interval of theta in summary() instead.")
        self._require_convergence()
        return boundary_test("Likelihood-ratio test of no frailty", self._engine.frailty_statistic(self._estimate), 1)

    def wald_test(self, terms: str | list[str] | None = None) -> TestResult:
        """Wald's test that some coefficients are all 0.

        Parameters
        ----------
        terms : str or list of str, optional
            Each a coefficient, as ``"age"`` or ``"beta[age]"``, or a whole term of the formula, as ``"celltype"`` or
            ``"bs(age, df=4)"``. By default every coefficient is tested.

        Returns
        -------
        An object with ``statistic``, ``df`` and ``pvalue``.
        """
        design = self._model.data.design
        names = [terms] if isinstance(terms, str) else terms
        if names is None:
            places = list(range(len(design.names)))
        else:
            places = sorted({place for name in names for place in design.columns_of(name)})
        if not places:
            raise ValueError("There are no coefficients to test.")
        self._require_convergence()
        covariance = self._linked[2][np.ix_(places, places)]
        se = np.sqrt(np.diag(covariance))
        z = self._best.beta[0, places] / se
        statistic = z @ np.linalg.solve(covariance / np.outer(se, se), z) if self._has_errors else math.nan
        return chi_squared_test("Wald test", float(statistic), len(places))

    def lr_test(self) -> TestResult:
        """The likelihood-ratio test that every coefficient is 0. It takes no account of robust errors."""
        if not (count := len(self._model.terms)):
            raise ValueError("There are no coefficients to test.")
        self._model.data.weights.require_likelihood("Use wald_test().")
        self._require_convergence()
        engine = self._engine if self.method == "ml" else make_engine(self._model, "ml", self.ties)
        best = self._estimate.maximum if self.method == "ml" else engine.fit().maximum
        movable = np.arange(self.n_parameters) >= count
        null = maximise(engine.objective, best.x * movable, movable)
        return chi_squared_test("Likelihood-ratio test", 2 * (best.value - null.value), count)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients' rows of ``summary()``, each with Wald's ``z`` and two-sided ``pvalue``."""
        table = self.summary(level).iloc[: len(self._model.terms)]
        z = table["estimate"] / table["se"]
        return table.assign(z=z, pvalue=2 * special.ndtr(-z.abs()))

    def baseline_cumhaz(self, times: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The cumulative hazard at all covariates 0 and frailty 1, by stratum; by default at the event times."""
        return diagnostics.baseline_cumhaz(self._hazard, times, level)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Martingale residuals by row, or Schoenfeld residuals by event and covariate."""
        if choose("kind", kind, ["martingale", "schoenfeld"]) == "martingale":
            return diagnostics.martingale(self._point, self._efron)
        return diagnostics.schoenfeld(self._point, self._efron)

    def ph_test(self, transform: str = "km") -> pd.DataFrame:
        """Grambsch and Therneau's score test of proportional hazards, for each coefficient and for all together.

        ``transform`` is the function of time that a coefficient might follow: ``"km"``, ``"rank"``, ``"identity"`` or
        ``"log"``. Estimated frailties are held fixed.
        """
        self._require_convergence()
        return diagnostics.proportionality(self._point, self._efron, transform)

    def bootstrap(
        self, reps: int = 200, *, seed: Seed = None, n_jobs: int | None = None, progress: bool = True
    ) -> Bootstrap:
        """Refit with independent exponential weights on the clusters. A seed gives one result for any ``n_jobs``."""
        self._require_convergence()
        reps = check_count("reps", reps, least=2)
        remedy = "Those of summary() are better, from a fit with a frailty and method='ml'."
        if self._model.data.clustered and (caution := sandwich.caution(self._model.data, "Bootstrap errors", remedy)):
            warn(caution)
        return bootstrap(self._model, self.method, self.ties, self._estimate, reps, seed, n_jobs, progress)

    @property
    def _efron(self) -> bool:
        return self.ties == "efron"

    def _support(self) -> Criteria:
        maximised = self.method == "ml" or not self._model.has_frailty
        return Criteria(self._model, self.loglik, self.aic, self.bic, self.ties, maximised)

    def _title(self) -> str:
        method = "score equations" if self.method == "score" and self._model.has_frailty else "maximum likelihood"
        return f"Fit by {method}"

    def _notes(self) -> list[str]:
        notes = [f"log-likelihood {self.loglik:.3f}, AIC {self.aic:.2f}"]
        if self._model.data.weights.sampled:
            notes = [f"weighted log-likelihood {self.loglik:.3f}", "Errors are robust to the sampling weights."]
        if self._model.data.clustered and not self._model.has_frailty:
            notes.append("Errors are robust to clustering.")
        if caution := self._engine.caution():
            notes.append(caution)
        if self.on_boundary:
            absent = self._best.theta[0] == self._model.frailty.null
            notes.append(
                "theta is on its boundary: " + ("the data show no frailty." if absent else "this law allows no more.")
            )
        return notes

    def _saved(self) -> "Saved":
        from bayesfrail.results import saved_estimate
        from bayesfrail.results.saved import Saved

        coordinates = Coordinates(self._model, self._engine.whitening)
        dataset = saved_estimate.to_dataset(self._model, coordinates, self._estimate, self._deviations)
        details = {"method": self.method, "ties": self.ties}
        return Saved("ml", self._model, self._best, self.message, details, {saved_estimate.GROUP: dataset})

    @cached_property
    def _deviations(self) -> Deviations:
        if self._model.parametric:
            return Deviations.of(self._estimate.covariance)
        return Deviations.joint(self._baseline_covariance, choose_anchors(self._model))


def restore(saved: "Saved") -> MLFit:
    """The fit that was saved."""
    from bayesfrail.results import saved_estimate

    coordinates = Coordinates(saved.model, Whitened.of(saved.model).whitening)
    estimate, deviations = saved_estimate.restore(saved, coordinates)
    fit = MLFit(saved.model, saved.details["method"], saved.details["ties"], estimate)
    fit._deviations = deviations
    return fit
