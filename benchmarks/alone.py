"""Measurements that need a process of their own. Each prints its seconds and peak megabytes as JSON.

``alone.py import``; ``alone.py first ENGINE``, a first fit with its imports; ``alone.py scale ENGINE ROWS``;
``alone.py joint ENGINE ROWS``, the same for recurrences and death.
"""

import json
import sys
import time

ENGINES = {
    "parametric": {"baseline": "weibull"},
    "npmle": {},
    "score": {"method": "score"},
    "bayes": {"chains": 2, "tune": 500, "seed": 1, "progress": False},
}


PATIENTS_IN_1000_ROWS = 347


def fit(engine, formula, data, **options):
    import bayesfrail as bf

    result = (bf.fitbayes if engine == "bayes" else bf.fitfrail)(formula, data, **ENGINES[engine], **options)
    if not result.converged:
        raise SystemExit(result.message)
    return result.summary()


def peak_megabytes():
    """From /proc where there is one: getrusage counts the parent's peak too."""
    import resource
    from pathlib import Path

    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1000
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(job, engine=None, rows=None):
    start = time.perf_counter()
    import bayesfrail as bf

    if job == "first":
        fit(engine, "Surv(time, status) ~ trt + cluster(id)", bf.load_dataset("retinopathy"))
    elif job == "joint":
        from workload import JOINT, patients

        for count in (2000, int(rows) * PATIENTS_IN_1000_ROWS // 1000):
            data = patients(count)
            start = time.perf_counter()
            fit(engine, JOINT, data, recurrent=["recurrence"])
    elif job == "scale":
        from workload import FORMULA, workload

        data, seconds = workload(int(rows)), []
        fit(engine, FORMULA, workload(2000))
        while sum(seconds) < 5:
            start = time.perf_counter()
            fit(engine, FORMULA, data)
            seconds.append(time.perf_counter() - start)
        return sorted(seconds)[len(seconds) // 2]
    return time.perf_counter() - start


if __name__ == "__main__":
    print(json.dumps([measure(*sys.argv[1:]), peak_megabytes()]))
