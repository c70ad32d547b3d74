"""Each job beside its rival, which is a peer or the last release. The run stops if their answers disagree."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from racing import Program, race

OURS = Program("jobs.py")
SHORT = {"chains": 2, "cores": 2, "tune": 500, "draws": 1000}


class Contest(NamedTuple):
    """One row of a table of ratios."""

    job: str
    rival: str
    theirs: str
    ours: str
    ratio: float
    target: float | None

    def __str__(self):
        verdict = "" if self.target is None else f"{self.target}x{', missed' if self.ratio < self.target else ''}"
        return f"| {self.job} | {self.rival} | {self.theirs} | {self.ours} | {self.ratio:.3g}x | {verdict} |"


def _check(job, ours, theirs, within):
    """``within`` is in standard errors where there are any, and is otherwise relative."""
    scale = np.abs(ours.answer) if ours.errors is None else np.array(ours.errors)
    if not (np.abs(np.subtract(ours.answer, theirs.answer)) <= within * scale).all():
        raise SystemExit(f"{job}: the answers differ. Ours begins {ours.answer[:5]}, and theirs {theirs.answer[:5]}.")


def contest(job, rival, target, their_process, our_process, within, unit=None, budget=8):
    """With a ``unit``, the two are compared by their rates of work."""
    theirs, ours = race(their_process, our_process, budget=budget)
    _check(job, ours.result, theirs.result, within)
    words = [f"{pace.rate:,.0f} {unit}" if unit else f"{pace.seconds:.3g} s" for pace in (theirs, ours)]
    return Contest(job, rival, *words, ours.rate / theirs.rate, target)


def with_peers(python):
    peers = Program("peers.py", python)

    def by_ml(job, rival, target, theirs, rows, within=0.05, **options):
        ours = OURS.start("maximum_likelihood", rows=rows, **options)
        return contest(f"{job}, {rows:,} rows", rival, target, theirs, ours, within)

    for rows in (2000, 100_000):
        theirs = peers.start("surpyval_fit", rows=rows, name="WeibullFrailty")
        yield by_ml("Weibull-gamma by ML", "surpyval", 10, theirs, rows, baseline="weibull")
    theirs = peers.start("lifelines_fit", rows=2000)
    yield by_ml("Generalized gamma by ML", "lifelines", 50, theirs, 2000, baseline="gengamma", last="Q")
    theirs = peers.start("surpyval_fit", rows=20_000, name="CoxFrailty", tie_method="breslow")
    yield by_ml("Semiparametric gamma", "surpyval", 30, theirs, 20_000)
    if shutil.which("Rscript"):  # coxph stops its search for theta early, so it agrees less closely
        yield by_ml("Semiparametric gamma", "R coxph", 100, peers.start("coxph", rows=20_000), 20_000, within=0.5)

    for latent, rival, target in ((True, "PyMC, latent", 150), (False, "PyMC, by hand", 3)):
        theirs = OURS.start("plain_pymc", rows=10_000, latent=latent, **SHORT)
        ours = OURS.start("sampling", rows=10_000, by_ess=True, **SHORT)
        yield contest("`fitbayes`, 5,000 pairs", rival, target, theirs, ours, 0.3, "ESS/s", 45 if latent else 20)
    for shape in (2.5, 100, 10_000):
        theirs, ours = (OURS.start("log_survival", shape=shape, ours=is_ours) for is_ours in (False, True))
        yield contest(f"Log survival and gradient, shape {shape:,}", "pt.gammaincc", 3, theirs, ours, 1e-7, budget=3)


def with_importance(sizes=((100_000, 10), (1_000_000, 30))):
    """``sizes`` has the numbers of rows at which to race NUTS, each with its target."""
    name = '`method="importance"`'
    for rows, target in sizes:
        theirs, ours = (OURS.start("sampling", rows=rows, method=method) for method in ("nuts", "importance"))
        yield contest(f"{name}, {rows:,} rows", "NUTS", target, theirs, ours, 0.15, budget=20)
    theirs = OURS.start("plain_pymc", rows=10_000, latent=True, **SHORT)
    ours = OURS.start("sampling", rows=10_000, by_ess=True, method="importance", chains=2, cores=2)
    yield contest(f"{name}, 5,000 pairs", "PyMC, latent", 500, theirs, ours, 0.3, "ESS/s", 45)
    for rows in (200, 10_000):
        theirs, ours = (OURS.start("calibration", rows=rows, method=method) for method in ("nuts", "importance"))
        yield contest(f"`sbc`, {name}, {rows // 2:,} pairs", "NUTS", 3, theirs, ours, 0, "a minute", 15)


def with_levels(python):
    theirs = OURS.start("plain_pymc", rows=10_000, latent=True, in_centres=True, **SHORT)
    ours = OURS.start("sampling", rows=10_000, by_ess=True, in_centres=True, **SHORT)
    yield contest("`fitbayes`, 5,000 pairs in 100 centres", "PyMC, latent", 10, theirs, ours, 0.3, "ESS/s", 45)
    if (
        shutil.which("Rscript")
        and not subprocess.run(["Rscript", "-e", "library(lme4)"], capture_output=True).returncode
    ):
        theirs = Program("peers.py", python).start("glmer", rows=100_000)
        ours = OURS.start("crossed_terms", rows=100_000)
        yield contest("Exponential by ML, two crossed terms, 100,000 rows", "R glmer", 5, theirs, ours, 0.05)


def nested_growth():
    """For each engine, the seconds with some rows, and with ten times the rows and the levels."""
    engines = {
        "Weibull by ML": ("nested_terms", {"baseline": "weibull"}),
        "Weibull by ML, under `aft`": ("nested_terms", {"baseline": "weibull", "effects": "aft"}),
        "nonparametric": ("nested_terms", {}),
        "`fitbayes`": ("sampling", {"in_centres": True, **SHORT}),
    }
    for name, (job, options) in engines.items():
        paces = race(*(OURS.start(job, rows=rows, **options) for rows in (10_000, 100_000)), budget=10)
        yield name, *(pace.seconds for pace in paces)


def with_events():
    theirs = OURS.start("joint_pymc", count=2000, **SHORT)
    ours = OURS.start("joint_sampling", count=2000, **SHORT)
    yield contest("`fitbayes`, joint model, 2,000 patients", "PyMC, latent", 25, theirs, ours, 0.3, "ESS/s", 90)


def cost_of_a_second_event():
    """The seconds by ML on 2,000 patients: of the recurrences alone, and of the joint model."""
    paces = race(*(OURS.start("joint_model", count=2000, alone=alone) for alone in (True, False)), budget=10)
    return [pace.seconds for pace in paces]


def cost_of_a_custom_model():
    """The seconds of ``fitbayes`` on 5,000 pairs: of the formula, and of a second custom model of the same form."""
    paces = race(*(OURS.start(job, rows=10_000) for job in ("sampling", "custom_model")), budget=15)
    _check("A custom model", paces[1].result, paces[0].result, 0.2)
    return [pace.seconds for pace in paces]


def custom_with_release(folder):
    programs = (Program("jobs.py", path=folder), OURS)

    def both(words, budget, **arguments):
        theirs, ours = (program.start("custom_model", rows=10_000, **arguments) for program in programs)
        return contest(f"{words}, 5,000 pairs", "release", 2, theirs, ours, 0.2, budget=budget)

    yield both("`pm.sample` of a custom model, in `pm.Data`", 60, by_pymc=True)
    yield both("`pm.sample` of a custom model, in arrays", 30, by_pymc=True, in_containers=False)
    # One round, which is each process's first fit. The caches on disk are warm from the jobs above.
    yield both("The first `fitbayes(model)` in a process", 0.01, warm=False)


def with_release(folder):
    release = Program("jobs.py", path=folder)

    def both(words, target, job, within, unit=None, budget=15, **arguments):
        theirs, ours = (program.start(job, **arguments) for program in (release, OURS))
        return contest(words, "release", target, theirs, ours, within, unit, budget)

    yield both("`fitbayes`, 5,000 pairs, default settings", 3, "sampling", 0.2, rows=10_000)
    yield both("`fitbayes`, 500 pairs, log-normal frailty", 3, "sampling", 0.2, rows=1000, frailty="lognormal")
    yield both("`fitbayes`, 500 pairs, spline", 3, "sampling", 0.2, rows=1000, baseline="spline")
    yield both("`fitbayes`, 500 pairs, generalized gamma", 2, "sampling", 0.2, rows=1000, baseline="gengamma")
    wide = {"rows": 10_000, "more": 100, "baseline": "weibull"}
    yield both("Weibull-gamma by ML, 103 covariates, 10,000 rows", 4, "maximum_likelihood", 1e-3, budget=8, **wide)
    yield both("`sbc`, 100 pairs", 4, "calibration", 0, "a minute", rows=200)
    yield both("`sbc`, 100 pairs, `n_jobs=1`", None, "calibration", 0, "a minute", rows=200, n_jobs=1)

    with tempfile.TemporaryDirectory() as temporary:
        file = str(Path(temporary) / "posterior.nc")
        release.start("save_posterior", file=file).communicate()
        answers = {
            "adjusted_survival": "`adjusted_survival`, 10,000 rows at 10 times",
            "residual_life": "Mean `residual_life`, 300 rows",
            "rmst": "`rmst`, 300 rows",
        }
        for name, words in answers.items():
            yield both(words, 10, "answer", 1e-8, budget=5, name=name, file=file)
        for name in ("frailties", "loo"):
            yield both(f"`{name}`, 5,000 clusters", None, "by_cluster", 1e-9, budget=5, name=name, file=file)
