"""A free variable of a model: some numbers that share a prior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array
from bayesfrail.bayes import user_priors
from bayesfrail.bayes.parametrisations import Slot
from bayesfrail.likelihood.layout import Block, DefaultPrior
from bayesfrail.ops.interpreter import PYTHON


@dataclass(frozen=True, eq=False)
class FreeVariable:
    """Elements of a block that have its default prior.

    Attributes
    ----------
    name : str
        In the ``pm.Model``.
    slot : Slot
    source : Block
        The slot's default, or the block that a prior is put on instead.
    places : list of int
        Which of its elements.
    """

    name: str
    slot: Slot
    source: Block
    places: list[int]

    @property
    def labelled(self) -> bool:
        """Whether it has its block's dimensions. Otherwise it is a plain vector."""
        return len(self.places) == self.source.size

    @cached_property
    def block(self) -> Block:
        """Its own elements."""
        if self.labelled:
            return self.source
        return Block(self.name, self.source.role, {f"{self.name}_dim_0": range(len(self.places))})

    def _own(self, values: float | Array) -> Array:
        """From a number, or one for each element of the block."""
        return np.broadcast_to(values, self.source.size)[self.places]

    @property
    def _default(self) -> DefaultPrior:
        assert self.source.prior is not None
        return self.source.prior

    def _argument_name(self, argument: str) -> str:
        return f"{self.name}_prior_{argument}"

    def numbers(self) -> dict[str, Array]:
        """The prior's arguments that depend on the data, each under the name of its constant in ``distribution``."""
        return {
            self._argument_name(argument): self._own(value) if np.ndim(value) else np.array(value, float)
            for argument, value in self._default.arguments.items()
        }

    def distribution(self) -> TensorVariable:
        """A new random variable with this prior."""
        constants = {name: pt.constant(value, name=name, dtype="float64") for name, value in self.numbers().items()}
        arguments = {argument: constants[self._argument_name(argument)] for argument in self._default.arguments}
        return getattr(pm, self._default.family).dist(**arguments, shape=self.block.shape)

    def draw(self, normals: Array, rng: np.random.Generator) -> Array:
        """One value of each element. A normal or log-normal prior only rescales ``normals``, and so needs no graph."""
        if self._default.arguments.keys() != {"mu", "sigma"}:
            return self._draw_by_pymc(rng)
        mu = self._own(self._default.arguments["mu"])
        sigma = self._own(self._default.arguments["sigma"])
        return self.source.link.invert(mu + sigma * normals)

    def _draw_by_pymc(self, rng: np.random.Generator) -> Array:
        return np.ravel(pm.draw(self.distribution(), random_seed=rng, mode=PYTHON))

    def form(self) -> object:
        """Equal for priors that differ only in their ``numbers``."""
        return self._default.family

    def words(self) -> list[str]:
        """Each element's prior, as PyMC would print it."""
        by_element = zip(*map(self._own, self._default.arguments.values()))
        return [f"{self._default.family}({', '.join(f'{value:.3g}' for value in own)})" for own in by_element]

    @property
    def covers_range(self) -> bool:
        """Whether the prior's support is the whole of the parameter's range."""
        return True

    def start(self) -> tuple[Array, Array]:
        """A point near the data and a change that matters, on the scale that PyMC's transform gives."""
        return self._own(self._default.arguments.get("mu", 0.0)), self._own(self.source.unit)


@dataclass(frozen=True, eq=False)
class GivenVariable(FreeVariable):
    """Elements that have the prior ``dist``, which the user gave under ``key``."""

    key: str
    dist: TensorVariable

    def check(self) -> None:
        """Refuse anything but a distribution of the right size within the parameter's range."""
        user_priors.check_kind(self.key, self.dist, len(self.places))
        user_priors.check_support(self.key, self._support, self.source.bounds)

    @cached_property
    def _support(self) -> tuple[float, float]:
        return user_priors.support(self.dist)

    @cached_property
    def labelled(self) -> bool:
        """A vector of priors can be given another shape only if it has a description."""
        fits = self.dist.ndim == 0 or len(self.source.dims) == 1 or user_priors.describe(self.dist) is not None
        return fits and super().labelled

    def numbers(self) -> dict[str, Array]:
        return {}

    def distribution(self) -> TensorVariable:
        return user_priors.resized(self.dist, self.block.shape)

    def draw(self, normals: Array, rng: np.random.Generator) -> Array:
        return self._draw_by_pymc(rng)

    def form(self) -> object:
        """A distribution that has no description is known by its identity."""
        description = user_priors.describe(self.dist)
        return self.dist if description is None else repr(description)

    def words(self) -> list[str]:
        words = user_priors.words(self.dist)
        return [words for _ in self.places]

    @property
    def covers_range(self) -> bool:
        return self._support == self.source.bounds

    def start(self) -> tuple[Array, Array]:
        if self._support == (-np.inf, np.inf):
            return self._own(self.source.start), self._own(self.source.unit)
        if self._support == (0, np.inf) and self.covers_range:
            return self.source.link.log(self._own(self.source.start)), self._own(1.0)
        return self._own(0.0), self._own(1.0)
