"""Time bayesfrail beside its peers, if their answers agree. Prints Markdown and draws docs/performance.png."""

import argparse
import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from alone import ENGINES
from workload import FORMULA, REGRESSION, timed, workload

import bayesfrail as bf

HERE = Path(__file__).parent
SIZES = (10_000, 100_000, 1_000_000)
BETA = ["beta[Z1]", "beta[Z2]", "beta[Z3]"]


def outside(*command, **environment):
    done = subprocess.run(
        list(map(str, command)), stdout=subprocess.PIPE, text=True, check=True, env=os.environ | environment
    )
    return json.loads(done.stdout.splitlines()[-1])


def agree(job, table, theirs, within):
    gaps = np.abs(table["estimate"].to_numpy() - theirs) / table["se"].to_numpy()
    if not gaps.max() < within:
        raise SystemExit(f"{job}: the answers differ by {gaps.max():.2g} standard errors.")


def maximum_likelihood(peers):
    def against(job, peer, target, rows, theirs, formula=FORMULA, last="theta", within=0.05, **options):
        data = workload(rows)
        seconds, table = timed(lambda: bf.fitfrail(formula, data, **options).summary())
        agree(job, table.loc[[*BETA, last]], theirs[1], within)
        return f"{job}, {rows:,} rows", peer, f"{theirs[0]:.3g} s", f"{seconds:.3g} s", theirs[0] / seconds, target

    def peer(name, rows):
        return outside(peers, HERE / "peers.py", name, rows)

    for rows in (2000, 100_000):
        yield against("Weibull-gamma by ML", "surpyval", 4, rows, peer("WeibullFrailty", rows), baseline="weibull")
    yield against(
        "Generalized gamma by ML", "lifelines", 50, 2000, peer("lifelines", 2000), REGRESSION, "Q", baseline="gengamma"
    )
    yield against("Semiparametric gamma", "surpyval", 30, 20_000, peer("CoxFrailty", 20_000))
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            workload(20_000).to_csv(path := Path(folder) / "data.csv", index=False)
            # coxph stops its search for theta early, so it agrees less closely.
            yield against(
                "Semiparametric gamma", "R coxph", 100, 20_000, outside("Rscript", HERE / "coxph.R", path), within=0.5
            )


def sampling():
    import arviz as az
    import pymc as pm
    import pymc_peers

    logging.getLogger("pymc").setLevel(logging.ERROR)
    data, rows, seeds = workload(10_000), [*BETA, "shape", "theta"], iter(range(1000))
    options, least = {"chains": 2, "cores": 2, "tune": 500, "draws": 1000}, []

    def ours():
        table = bf.fitbayes(FORMULA, data, **options, seed=next(seeds), progress=False).summary()
        least.append(table["ess_bulk"].min())
        return table

    def theirs(latent):
        trace = pm.sample(
            **options,
            model=pymc_peers.model(data, latent),
            nuts_sampler="nutpie",
            random_seed=next(seeds),
            progressbar=False,
            compute_convergence_checks=False,
        )
        table = az.summary(trace, var_names=["beta", "shape", "theta", "location"], round_to=8)
        least.append(table["ess_bulk"].min())
        return table

    seconds, table = timed(ours, budget=15)
    rate = np.median(least[1:]) / seconds
    for latent, peer, target in ((True, "PyMC, latent", 25), (False, "PyMC, by hand", 3)):
        least.clear()
        seconds, found = timed(lambda latent=latent: theirs(latent), budget=25)
        agree(peer, table.loc[rows], found["mean"].to_numpy()[:5], 0.3)
        peer_rate = np.median(least[1:]) / seconds
        yield "`fitbayes`, 5,000 pairs", peer, f"{peer_rate:.0f} ESS/s", f"{rate:.0f} ESS/s", rate / peer_rate, target


def log_survival():
    import pymc_peers

    functions = [pymc_peers.log_survival(ours) for ours in (False, True)]
    for shape in (2.5, 100, 10_000):
        w = np.log(np.random.default_rng(1).gamma(shape, size=10_000) / shape) * shape**0.5
        (slow, theirs), (fast, ours) = (timed(lambda f=f, w=w, shape=shape: f(w, shape**-0.5)) for f in functions)
        np.testing.assert_allclose(np.append(ours[1], ours[0]), np.append(theirs[1], theirs[0]), rtol=1e-7)
        yield (
            f"Log survival and gradient, shape {shape:,}",
            "pt.gammaincc",
            f"{1000 * slow:.2f} ms",
            f"{1000 * fast:.2f} ms",
            slow / fast,
            3,
        )


def waits():
    print("\n| Wait in a new process | Cold cache | Warm cache |\n|---|---|---|")
    print(f"| `import bayesfrail` | | {outside(sys.executable, HERE / 'alone.py', 'import')[0]:.3f} s |")
    for engine in ENGINES:
        with tempfile.TemporaryDirectory() as folder:
            caches = {"NUMBA_CACHE_DIR": f"{folder}/numba", "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor"}
            cold, *warm = (outside(sys.executable, HERE / "alone.py", "first", engine, **caches)[0] for _ in range(6))
        print(f"| first fit, {engine} | {cold:.0f} s | {np.median(warm):.1f} s |", flush=True)


def scaling():
    print(
        f"\n| Engine | {' | '.join(f'{rows:,} rows' for rows in SIZES)} | 200,000 over 20,000 |\n|---|---|---|---|---|"
    )
    found = {}
    for engine in ENGINES:
        sizes = (*SIZES, 20_000, 200_000) if engine != "bayes" else SIZES
        results = [outside(sys.executable, HERE / "alone.py", "scale", engine, rows) for rows in sizes]
        found[engine], growth = (
            [seconds for seconds, _ in results[:3]],
            f"{results[4][0] / results[3][0]:.1f}x" if results[3:] else "",
        )
        print(
            f"| {engine} | {' | '.join(f'{seconds:.3g} s, {peak:,.0f} MB' for seconds, peak in results[:3])} | "
            f"{growth} |",
            flush=True,
        )
    return found


def plot(ratios, growth):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.6), width_ratios=[1.4, 1], layout="constrained")
    y = np.arange(len(ratios))
    left.bar_label(
        left.barh(y, [row[4] - 1 for row in ratios], left=1, alpha=0.7),
        [f" {row[4]:.3g}x" for row in ratios],
        padding=4,
    )
    left.plot([row[5] for row in ratios], y, "|", color="black", markersize=16, label="target")
    left.set_yticks(y, [f"{job.replace('`', '')} ({peer})" for job, peer, *_ in ratios])
    left.set(
        xscale="log",
        xlim=(1, 3 * max(row[4] for row in ratios)),
        ylim=(len(ratios) - 0.4, -0.6),
        xlabel="times faster than the peer",
    )
    for engine, seconds in growth.items():
        right.loglog(SIZES, seconds, "o-", label=engine)
    right.set(xlabel="rows", ylabel="seconds")
    for ax in (left, right):
        ax.legend(frameon=False)
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(HERE.parent / "docs" / "performance.png", dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="the Python of an environment with peers.txt installed")
    parser.add_argument("--ratios-only", action="store_true", help="skip the waits, the scaling and the plot")
    arguments, ratios = parser.parse_args(), []
    print("| Job | Peer | Peer's | Ours | Ratio | Target |\n|---|---|---|---|---|---|")
    for group in (maximum_likelihood(arguments.peers), sampling(), log_survival()):
        for *words, ratio, target in group:
            print(
                f"| {' | '.join(words)} | {ratio:.3g}x | {target}x{'' if ratio >= target else ', missed'} |", flush=True
            )
            ratios.append((*words, ratio, target))
    if not arguments.ratios_only:
        waits()
        plot(ratios, scaling())


if __name__ == "__main__":
    main()
