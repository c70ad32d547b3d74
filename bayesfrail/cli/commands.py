"""The commands. Each returns whether its result can be trusted."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import bayesfrail as bf
from bayesfrail._files import atomic
from bayesfrail.data.formula import parse
from bayesfrail.data.storable import check_storable

_MODEL = ("baseline", "frailty", "effects", "delayed_entry", "knots", "weights", "subject")
_SAMPLING = ("draws", "tune", "chains", "cores", "target_accept")
_ML = ("method", "ties", "sampling_weights")


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}


def _inert(cell: Any) -> Any:
    """A label that no spreadsheet will run as a formula."""
    risky = isinstance(cell, str) and (cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")))
    return f"'{cell}" if risky else cell


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    text = [name for name, column in table.items() if column.dtype.kind not in "iufb"]
    safe = table.assign(**{name: table[name].astype(object).map(_inert) for name in text}).rename(columns=_inert)
    with atomic(path) as scratch:
        safe.to_csv(scratch, index=False)


def _write_plot(drawn: Any, path: Path) -> None:
    import matplotlib.pyplot as plt

    with atomic(path) as scratch:
        drawn.figure.savefig(scratch, dpi=150)
    plt.close(drawn.figure)


def _begin(arguments: Namespace) -> tuple[pd.DataFrame, Path | None]:
    """Read the file, and find any fault in the output folder before the long work."""
    data = bf.read_table(arguments.file, **_given(arguments, "sep", "decimal", "encoding", "sheet", "dayfirst"))
    if arguments.out is None:
        return data, None
    import matplotlib

    matplotlib.use("agg")
    out = Path(arguments.out)
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out must be a folder, but {out} is a file.")
    out.mkdir(parents=True, exist_ok=True)
    return data, out


def fit(arguments: Namespace) -> bool:
    if misplaced := _given(arguments, *(_SAMPLING if arguments.ml else _ML)):
        raise ValueError(
            f"--{next(iter(misplaced)).replace('_', '-')} {'does not go with' if arguments.ml else 'needs'} --ml."
        )
    if arguments.out is not None:
        check_storable(parse(arguments.formula))
    data, out = _begin(arguments)
    result: Any
    if arguments.ml:
        result = bf.fitfrail(arguments.formula, data, **_given(arguments, *_MODEL, *_ML))
    else:
        result = bf.fitbayes(
            arguments.formula, data, progress=not arguments.quiet, **_given(arguments, "seed", *_MODEL, *_SAMPLING)
        )
    print(result)
    if out is not None:
        _write_csv(result.summary().reset_index(names="parameter"), out / "summary.csv")
        result.save(out / "fit.nc")
        if result.converged or not arguments.ml:
            _write_plot(result.plot_survival(), out / "survival.png")
            if any(label.startswith("beta[") for label in result.summary().index):
                _write_plot(result.plot_coefficients(), out / "coefficients.png")
            if result.frailty != "none":
                _write_csv(result.frailties().reset_index(names="cluster"), out / "frailties.csv")
                _write_plot(result.plot_frailties(), out / "frailties.png")
        if not arguments.ml:
            _write_plot(result.check(), out / "check.png")
    return bool(result.converged)


def simulate(arguments: Namespace) -> bool:
    parameters = dict(
        arguments.parameters or ({"shape": 1.5, "scale": 100.0} if arguments.baseline == "weibull" else {})
    )
    options = _given(
        arguments, "frailty", "theta", "effects", "censor_rate", "censoring", "round_to", "follow_up", "seed"
    )
    beta, baseline = [value for part in arguments.beta for value in part], bf.lifetime(arguments.baseline, **parameters)
    data = bf.genfrail(arguments.clusters, arguments.cluster_size, beta=beta, baseline=baseline, **options)
    if arguments.out is None:
        data.to_csv(sys.stdout, index=False)
    else:
        _write_csv(data, Path(arguments.out))
    return True


def sbc(arguments: Namespace) -> bool:
    data, out = _begin(arguments)
    result = bf.sbc(
        arguments.formula,
        data,
        progress=not arguments.quiet,
        **_given(arguments, "simulations", "seed", "n_jobs", *_MODEL),
    )
    print(result)
    if out is not None:
        _write_csv(result.summary().reset_index(names="parameter"), out / "summary.csv")
        _write_csv(result.ranks.join(result.runs), out / "ranks.csv")
        _write_plot(result.plot(), out / "sbc.png")
    return True
