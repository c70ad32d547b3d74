"""Time bayesfrail beside its peers and its last release. Prints Markdown, and draws docs/images/performance.png."""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import contests
import extensions
import forecast
import incidence
import per_row
from alone import ENGINES
from racing import Program

HERE = Path(__file__).parent
SIZES = (10_000, 100_000, 1_000_000)
PARTS = (
    "peers",
    "importance",
    "levels",
    "events",
    "extensions",
    "forecast",
    "custom",
    "incidence",
    "release",
    "rows",
    "waits",
    "size",
)
HEADING = "\n| Job | Against | Theirs | Ours | Ratio | Target |\n|---|---|---|---|---|---|"
MOST_GROWTH = 15  # in time, for ten times the rows
MOST_FOR_JOINT = 15  # times the cost of one event
MOST_FOR_CUSTOM = 2  # times the cost of the formula
WARM_STARTS = 5
COLD_STARTS = 3


def alone(*arguments, path="", **environment):
    """The seconds and the peak megabytes of a process of its own."""
    command = [sys.executable, HERE / "alone.py", *map(str, arguments)]
    environment = Program("alone.py", path=path).environment | environment
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, env=environment).stdout)


def first_fits(engine, warm_starts, path=""):
    """The seconds with an empty cache, and then of each start with a warm one."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": f"{folder}/numba", "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor"}
        return [alone("first", engine, path=path, **caches)[0] for _ in range(1 + warm_starts)]


def cold_start(release):
    rounds = [first_fits("bayes", 0, release) + first_fits("bayes", 0) for _ in range(COLD_STARTS)]
    theirs, ours = map(statistics.median, zip(*rounds))
    return contests.Contest(
        "First Bayesian fit, cold cache", "release", f"{theirs:.3g} s", f"{ours:.3g} s", theirs / ours, 2
    )


def ratios(*groups):
    print(HEADING)
    found = []
    for group in groups:
        for contest in group:
            print(contest, flush=True)
            found.append(contest)
    return found


def waits():
    print("\n| Wait in a new process | Cold cache | Warm cache |\n|---|---|---|")
    seconds, _ = alone("import")
    print(f"| `import bayesfrail` | | {seconds:.3f} s |")
    for engine in ENGINES:
        cold, *warm = first_fits(engine, WARM_STARTS)
        print(f"| first fit, {engine} | {cold:.0f} s | {statistics.median(warm):.1f} s |", flush=True)


def levels(peers):
    ratios(contests.with_levels(peers))
    print("\n| Nested terms | 10,000 rows | 100,000 rows | Ratio |\n|---|---|---|---|")
    for name, before, last in contests.nested_growth():
        verdict = ", missed" if last > MOST_GROWTH * before else ""
        print(f"| {name} | {before:.3g} s | {last:.3g} s | {last / before:.1f}x{verdict} |", flush=True)


def events():
    ratios(contests.with_events())
    one, joint = contests.cost_of_a_second_event()
    verdict = ", missed" if joint > MOST_FOR_JOINT * one else ""
    print(f"\nOn 2,000 patients by ML, the joint model takes {joint:.3g} s: {joint / one:.1f}x one event's{verdict}.")
    size("joint", ["parametric", "npmle"])


def custom(release):
    ratios(contests.custom_with_release(release))
    formula, model = contests.cost_of_a_custom_model()
    verdict = ", missed" if model > MOST_FOR_CUSTOM * formula else ""
    print(f"\nA second custom model of 5,000 pairs takes {model:.3g} s: {model / formula:.1f}x the formula's{verdict}.")


def size(job="scale", engines=ENGINES):
    """By engine, the seconds at each size."""
    print(f"\n| Engine | {' | '.join(f'{rows:,} rows' for rows in SIZES)} | The last over the one before |")
    print("|---|---|---|---|---|")
    found = {}
    for engine in engines:
        results = [alone(job, engine, rows) for rows in SIZES]
        found[engine] = [seconds for seconds, _ in results]
        *_, before, last = found[engine]
        cells = " | ".join(f"{seconds:.3g} s, {peak:,.0f} MB" for seconds, peak in results)
        verdict = ", missed" if last > MOST_GROWTH * before else ""
        print(f"| {engine} | {cells} | {last / before:.1f}x{verdict} |", flush=True)
    return found


def plot(with_peers, growth):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.6), width_ratios=[1.4, 1], layout="constrained")
    places = range(len(with_peers))
    found = [contest.ratio for contest in with_peers]
    bars = left.barh(places, [ratio - 1 for ratio in found], left=1, alpha=0.7)
    left.bar_label(bars, [f" {ratio:.3g}x" for ratio in found], padding=4)
    left.set_yticks(places, [f"{contest.job.replace('`', '')} ({contest.rival})" for contest in with_peers])
    left.set(xscale="log", xlim=(1, 3 * max(found)), ylim=(len(found) - 0.4, -0.6), xlabel="times faster than the peer")
    for engine, seconds in growth.items():
        right.loglog(SIZES, seconds, "o-", label=engine)
    right.set(xlabel="rows", ylabel="seconds")
    right.legend(frameon=False)
    for ax in (left, right):
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(HERE.parent / "docs" / "images" / "performance.png", dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="the Python of an environment with peers.txt installed")
    parser.add_argument("--release", required=True, help="a folder into which the last release is installed")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the tables to print")
    parser.add_argument("--ratios-only", dest="only", action="store_const", const=["peers"], help="--only peers")
    arguments = parser.parse_args()
    release = str(Path(arguments.release).resolve())

    with_peers = ratios(contests.with_peers(arguments.peers)) if "peers" in arguments.only else None
    if "importance" in arguments.only:
        ratios(contests.with_importance())
    if "levels" in arguments.only:
        levels(arguments.peers)
    if "events" in arguments.only:
        events()
    if "extensions" in arguments.only:
        for line in ("", *extensions.table()):
            print(line, flush=True)
    if "forecast" in arguments.only:
        print("", *forecast.table(), sep="\n", flush=True)
    if "custom" in arguments.only:
        custom(release)
    if "incidence" in arguments.only:
        print("", *incidence.table(), sep="\n", flush=True)
    if "release" in arguments.only:
        ratios(contests.with_release(release), map(cold_start, [release]))
    if "rows" in arguments.only:
        print("", *per_row.table(), sep="\n", flush=True)
    if "waits" in arguments.only:
        waits()
    growth = size() if "size" in arguments.only else None
    if with_peers and growth:
        plot(with_peers, growth)


if __name__ == "__main__":
    main()
