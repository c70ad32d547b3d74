"""What a design has learned, as plain data, so that a saved fit can tell whether it is still encoded as it was."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bayesfrail._types import Array
from bayesfrail.terms.design import Design

_ROUNDING = 1e-7  # of a column's sd: more than another machine's arithmetic could move it, and too little to matter
_FLOAT_ROUNDING = 1e-12  # of its mean, for a column that hardly varies


def _numbers(path: str, learned: object) -> Iterator[tuple[str, list[float]]]:
    """The finite numbers within something that an expression has learned, each under the keys that lead to it."""
    if isinstance(learned, Mapping):
        for key, part in learned.items():
            yield from _numbers(f"{path}: {key}", part)
        return
    values = np.ravel(np.asarray(learned))
    if values.dtype.kind in "iuf" and np.isfinite(values).all():
        yield path, values.astype(float).tolist()


def _signature(column: Array) -> dict[str, float]:
    """Its mean and sd, and its covariance with an irregular wave, which changes if any of its rows does."""
    mean = column.mean()
    wave = np.cos(np.arange(len(column)))
    return {"mean": float(mean), "sd": float(column.std()), "wave": float(np.mean((column - mean) * wave))}


def describe(design: Design) -> dict[str, Any]:
    """The columns' names, the levels, the numbers learned, such as a spline's knots, and each column's signature."""
    rows = design.rows
    names = [column.name for column in design.columns]
    encoded = dict(zip(names, rows.X)) | {"offset()": rows.offset, "strata()": rows.stratum}
    for term in design.group_terms:
        for label, slot in zip(term.labels, term.slots):
            encoded |= {label: rows.in_groups.covariates[slot], f"the levels of {label}": rows.in_groups.level[slot]}
    learned = [entry for part in design.evaluators for entry in _numbers(str(part), part.memory)]
    learned += [(f"the start of {own.name}", [own.aim.start]) for own in design.columns if own.aim.is_period]
    return {
        "terms": names,
        "strata": [str(label) for label in design.strata],
        "levels": {name: [str(level) for level in levels] for name, levels in design.levels.items()},
        "learned": dict(learned),
        "signatures": {name: _signature(column) for name, column in encoded.items()},
    }


def _same_numbers(now: list[float], then: list[float]) -> bool:
    size = np.abs(then).max(initial=1.0)
    return len(now) == len(then) and np.allclose(now, then, rtol=0, atol=_ROUNDING * size)


def _same_signature(now: Mapping[str, float], then: Mapping[str, float]) -> bool:
    tolerance = _ROUNDING * then["sd"] + _FLOAT_ROUNDING * abs(then["mean"])
    return all(abs(now[name] - then[name]) <= tolerance for name in then)


def check(design: Design, saved: Mapping[str, Any]) -> None:
    """Refuse a design that differs from the one that ``describe`` gave ``saved`` for."""
    today = describe(design)
    for part in ("terms", "strata", "levels"):
        if today[part] != saved[part]:
            raise ValueError(f"its formula now gives the {part} {today[part]}, not {saved[part]}")
    # A transform may name its state differently in another release of formulaic. The signatures still cover it.
    for name in sorted(today["learned"].keys() & saved["learned"].keys()):
        if not _same_numbers(today["learned"][name], saved["learned"][name]):
            raise ValueError(f"its formula now learns other numbers for {name}")
    for name, signature in saved["signatures"].items():
        if not _same_signature(today["signatures"][name], signature):
            raise ValueError(f"its covariates do not match its estimates: {name} has changed")
