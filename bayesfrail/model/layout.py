"""Named blocks of parameters, and where each sits in a vector. Nothing else knows their order.

A *block* is the parameters that share a name, as in one PyMC variable. A *label* names one element, as ``beta[age]``.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from bayesfrail._runtime.slices import consecutive_slices
from bayesfrail._types import Array
from bayesfrail.distributions.links import IDENTITY_LINK, Link
from bayesfrail.errors import spelling_suggestion
from bayesfrail.formula.splines import short_labels

Coords = Mapping[str, Sequence[str] | Sequence[int]]  # the labels along each named dimension

_Value = TypeVar("_Value")


def event_prefix(event: str) -> str:
    """Return the prefix of an event's parameter names, as PyMC writes it for a nested model.

    The event of a single formula has an empty name, and no prefix.
    """
    return f"{event}::" if event else ""


def add_prefix(prefix: str, named: Mapping[str, _Value]) -> dict[str, _Value]:
    return {prefix + name: value for name, value in named.items()}


def select_by_prefix(prefix: str, named: Mapping[str, _Value]) -> dict[str, _Value]:
    """Return the items whose names have ``prefix``, with it removed."""
    return {name.removeprefix(prefix): value for name, value in named.items() if name.startswith(prefix)}


def element_labels(name: str, dim_labels: Sequence[Iterable[object]]) -> list[str]:
    """Return the labels of a variable's elements, from the labels along each of its dimensions."""
    if not dim_labels:
        return [name]
    return [f"{name}[{', '.join(map(str, element))}]" for element in itertools.product(*dim_labels)]


def variable_name(label: str) -> str:
    """Return the name of the variable that an element's label belongs to: ``beta`` for ``beta[trt]``."""
    return label.partition("[")[0]


def _rows_by_name(spellings: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """Return the labels that each name of a variable or an element selects, given pairs of a label and a spelling."""
    rows_by_name: dict[str, list[str]] = {}
    for label, spelling in spellings:
        name = variable_name(spelling)
        for key in (name, name.rpartition("::")[-1], spelling):  # a name serves every event
            rows_by_name.setdefault(key, []).append(label)
    return rows_by_name


def select_rows(
    table: pd.DataFrame, var_names: str | Sequence[str] | None, aliases: Sequence[Sequence[str]] = ()
) -> pd.DataFrame:
    """Return a table's rows for some variables or elements, in the order asked for. ``~name`` leaves one out.

    ``aliases`` may give each row further labels to be chosen by.
    """
    if var_names is None:
        return table
    spellings = [
        (label, known) for label, others in zip(table.index, aliases or [()] * len(table)) for known in (label, *others)
    ]
    short = short_labels(known for _, known in spellings)
    rows_by_name = _rows_by_name((label, short[known]) for label, known in spellings) | _rows_by_name(spellings)
    chosen: list[str] = []
    dropped: list[str] = []
    for name in map(str, [var_names] if isinstance(var_names, str) else var_names):
        key = name.removeprefix("~")
        if key not in rows_by_name:
            known = ", ".join(map(repr, dict.fromkeys(map(variable_name, table.index))))
            raise ValueError(f"var_names has {key!r}. Choose from {known}.{spelling_suggestion(key, rows_by_name)}")
        (chosen if key == name else dropped).extend(rows_by_name[key])
    return table.loc[list(dict.fromkeys(chosen or table.index))].drop(dropped, errors="ignore")


class Role(Enum):
    """The part of a model that a block belongs to."""

    COEFFICIENTS = auto()
    BASELINE = auto()
    FRAILTY = auto()
    LOADING = auto()
    GROUP_SDS = auto()  # the standard deviations of group effects
    CORRELATIONS = auto()
    GROUP_EFFECTS = auto()
    HYPERPARAMETER = auto()  # a parameter of the prior of another


@dataclass(frozen=True)
class DefaultPrior:
    """A PyMC distribution, as plain data. Each argument is a number, or one for each element of the block."""

    family: str
    arguments: Mapping[str, float | Array]

    @classmethod
    def normal_on_link_scale(cls, link: Link, mean: float, sd: float | Array) -> "DefaultPrior":
        """Return a normal prior for a parameter of any sign, and a log-normal one for a positive parameter."""
        return cls("LogNormal" if link.lower == 0 else "Normal", {"mu": mean, "sigma": sd})

    @classmethod
    def student_t(cls, nu: float, scale: float | Array) -> "DefaultPrior":
        """Return Student's t about 0, which shrinks a weak estimate as a normal does, and gives way to a strong one."""
        return cls("StudentT", {"nu": nu, "mu": 0.0, "sigma": scale})

    def with_normal_tails(self) -> "DefaultPrior":
        """Return the normal of the same location and scale in place of Student's t, and any other family as it is."""
        if self.family != "StudentT":
            return self
        return DefaultPrior("Normal", {name: self.arguments[name] for name in ("mu", "sigma")})


@dataclass(frozen=True, eq=False)
class ParameterBlock:
    """Parameters that share a name, such as the coefficients or each stratum's shape.

    Attributes
    ----------
    name : str
    role : Role
    coords : mapping
        The labels along each dimension. A block without any is one number.
    link : Link
        The scale on which the parameters are handled, and their intervals are symmetric.
    prior : DefaultPrior, optional
        Absent if a prior is put on something else by default.
    start : float or array
        A value near the data, on the link scale.
    typical_scale : float or array
        A change that matters, on the link scale.
    limits : (float, float), optional
        The range, if it is narrower than the link's.
    """

    name: str
    role: Role
    coords: Coords = field(default_factory=dict)
    link: Link = IDENTITY_LINK
    prior: DefaultPrior | None = None
    start: float | Array = 0.0
    typical_scale: float | Array = 1.0
    limits: tuple[float, float] | None = None

    def with_prefix(self, prefix: str) -> "ParameterBlock":
        """Return the block with an event's prefix on its name and on its dimensions."""
        return replace(self, name=prefix + self.name, coords=add_prefix(prefix, self.coords)) if prefix else self

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.coords)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.coords.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of the parameters on their natural scale."""
        return self.limits or (self.link.lower, self.link.upper)

    @cached_property
    def labels(self) -> list[str]:
        """The label of each element, such as ``theta``, ``beta[age]`` or ``rate[2, adult]``."""
        return element_labels(self.name, list(self.coords.values()))


class ParameterLayout:
    """Blocks laid end to end along the last axis of an array. An empty block is left out.

    Attributes
    ----------
    labels : list of str
    size : int
    """

    def __init__(self, blocks: Iterable[ParameterBlock]) -> None:
        self._blocks = [block for block in blocks if block.size]
        self.labels = [label for block in self._blocks for label in block.labels]
        self.size = len(self.labels)
        slices = consecutive_slices(block.size for block in self._blocks)
        self._slices = {block.name: span for block, span in zip(self._blocks, slices)}

    def __iter__(self) -> Iterator[ParameterBlock]:
        return iter(self._blocks)

    @property
    def coords(self) -> Coords:
        """The labels along every dimension of every block."""
        return {dim: labels for block in self for dim, labels in block.coords.items()}

    def with_full_labels(self, named: Mapping[str, _Value]) -> dict[str, _Value]:
        """Return a user's values by name, with any short label, such as ``beta[bs(age)[1]]``, written in full."""
        full = {short: label for label, short in short_labels(self.labels).items() if short != label}
        for short, label in full.items():
            if short in named and label in named:
                raise ValueError(f"{short!r} and {label!r} are the same parameter. Keep one.")
        return {full.get(name, name): value for name, value in named.items()}

    def block_slice(self, block: ParameterBlock) -> slice:
        return self._slices[block.name]

    def blocks_with_role(self, role: Role) -> list[ParameterBlock]:
        return [block for block in self if block.role is role]

    def mask(self, role: Role) -> Array:
        """Return the mask of the elements that have ``role``, ``(size,)``."""
        return np.array([block.role is role for block in self for _ in range(block.size)], bool)

    def indices(self, role: Role) -> Array:
        """Return the positions of the elements that have ``role``."""
        return np.flatnonzero(self.mask(role))

    def labels_with_role(self, role: Role) -> list[str]:
        return [label for block in self.blocks_with_role(role) for label in block.labels]

    def sublayout(self, role: Role) -> "ParameterLayout":
        """Return the layout of just the blocks that have ``role``."""
        return ParameterLayout(self.blocks_with_role(role))

    def split(self, values: Array) -> dict[str, Array]:
        """Split ``(..., size)`` values into an array ``(..., *block.shape)`` for each block, by name."""
        leading = values.shape[:-1]
        return {block.name: values[..., self.block_slice(block)].reshape((*leading, *block.shape)) for block in self}

    def join(self, named: Mapping[str, Array], leading: tuple[int, ...] = ()) -> Array:
        """Invert ``split``, giving ``(*leading, size)``. Names that are not in the layout are ignored."""
        parts = [np.reshape(named[block.name], (*leading, block.size)) for block in self]
        return np.concatenate([np.zeros((*leading, 0)), *parts], axis=-1)

    def to_link_scale(self, values: Array) -> Array:
        """Apply each block's link to ``(..., size)`` values."""
        linked = np.empty(values.shape)
        for block in self:
            span = self.block_slice(block)
            linked[..., span] = block.link.apply(values[..., span])
        return linked

    @np.errstate(over="ignore")
    def from_link_scale(self, linked: Array) -> Array:
        """Invert ``to_link_scale``."""
        values = np.empty(linked.shape)
        for block in self:
            span = self.block_slice(block)
            values[..., span] = block.link.invert(linked[..., span])
        return values
