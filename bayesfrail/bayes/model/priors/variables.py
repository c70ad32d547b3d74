"""A free variable of a model: some numbers that share a prior."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.tensor import TensorLike, TensorVariable

from bayesfrail._types import Array
from bayesfrail.bayes.model.priors import description, hyperpriors, user_priors
from bayesfrail.bayes.model.priors.parametrizations import Slot
from bayesfrail.model.layout import Block, DefaultPrior, Role
from bayesfrail.ops.interpreter import BUILDING, PYTHON

Parents = Mapping[TensorVariable, TensorLike]  # what stands for each random variable within the user's priors
Arguments = tuple[tuple[str, float], ...]  # of a default prior, by name

_SEEDS = 2**30  # among which pm.draw chooses


@cache
def _drawer(family: str, arguments: Arguments) -> tuple[Callable[[], Array], list[SharedVariable]]:
    """A function that draws from a prior, and its generators."""
    variable = getattr(pm, family).dist(**{name: np.float64(value) for name, value in arguments})
    return pm.pytensorf.compile([], variable, mode=PYTHON), pm.pytensorf.find_rng_nodes([variable])


def _draw_default(family: str, arguments: Arguments, rng: np.random.Generator) -> Array:
    """What ``pm.draw`` gives for a single number, without compiling again."""
    with BUILDING:
        function, generators = _drawer(family, arguments)
        pm.pytensorf.reseed_rngs(generators, rng.integers(_SEEDS))
        return np.ravel(function())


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
    heavy_tails : bool
        If false, a normal takes the place of Student's t.
    """

    name: str
    slot: Slot
    source: Block
    places: list[int]
    heavy_tails: bool = field(default=True, kw_only=True)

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
        return self.source.prior if self.heavy_tails else self.source.prior.with_normal_tails()

    @property
    def default_prior(self) -> DefaultPrior:
        """The default prior of its own elements, with each argument of shape ``(len(places),)``."""
        arguments = {name: self._own(value) for name, value in self._default.arguments.items()}
        return DefaultPrior(self._default.family, arguments)

    def _argument_name(self, argument: str) -> str:
        return f"{self.name}_prior_{argument}"

    def numbers(self) -> dict[str, Array]:
        """The prior's arguments that depend on the data, each under the name of its constant in ``distribution``."""
        return {
            self._argument_name(argument): self._own(value) if np.ndim(value) else np.array(value, float)
            for argument, value in self._default.arguments.items()
        }

    def distribution(self, parents: Parents) -> TensorVariable:
        """A new random variable with this prior."""
        constants = {name: pt.constant(value, name=name, dtype="float64") for name, value in self.numbers().items()}
        arguments = {argument: constants[self._argument_name(argument)] for argument in self._default.arguments}
        return getattr(pm, self._default.family).dist(**arguments, shape=self.block.shape)

    def draw(self, normals: Array, parents: Parents, rng: np.random.Generator) -> Array:
        """One value of each element. A normal or log-normal prior only rescales ``normals``, and so needs no graph."""
        if self._default.arguments.keys() != {"mu", "sigma"}:
            names = list(self._default.arguments)
            by_element = zip(*(self._own(value).tolist() for value in self._default.arguments.values()))
            return np.concatenate(
                [_draw_default(self._default.family, tuple(zip(names, own)), rng) for own in by_element]
            )
        mu = self._own(self._default.arguments["mu"])
        sigma = self._own(self._default.arguments["sigma"])
        return self.source.link.invert(mu + sigma * normals)

    def form(self) -> object:
        """Equal for priors that differ only in their ``numbers``."""
        return self._default.family

    def words(self, names: Mapping[TensorVariable, str]) -> list[str]:
        """Each element's prior, to three digits. ``names`` are those of the hyperparameters."""
        by_element = zip(*map(self._own, self._default.arguments.values()))
        return [description.spell(self._default.family, [float(f"{value:.3g}") for value in own]) for own in by_element]

    @property
    def is_pooled(self) -> bool:
        """Whether its prior has a location and a scale, and depends on a hyperparameter."""
        return False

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
        return user_priors.support(self._tight)

    @cached_property
    def _tight(self) -> TensorVariable:
        return user_priors.tightened(self.dist)

    @cached_property
    def _description(self) -> user_priors.Description | None:
        return user_priors.describe(self.dist)

    @cached_property
    def labelled(self) -> bool:
        """A vector of priors can be given another shape only if it has a description."""
        fits = self.dist.ndim == 0 or len(self.source.dims) == 1 or self._description is not None
        return fits and super().labelled

    def numbers(self) -> dict[str, Array]:
        return {}

    def distribution(self, parents: Parents) -> TensorVariable:
        return user_priors.resized(hyperpriors.given_parents(self._tight, parents), self.block.shape)

    def draw(self, normals: Array, parents: Parents, rng: np.random.Generator) -> Array:
        with BUILDING:
            return np.ravel(pm.draw(self.distribution(parents), random_seed=rng, mode=PYTHON))

    def form(self) -> object:
        """A distribution that has no description is known by its identity."""
        return self.dist if self._description is None else repr(self._description)

    def words(self, names: Mapping[TensorVariable, str]) -> list[str]:
        if self.dist.type.shape in [(), (1,)]:
            shared = description.words(self.dist, names)
            return [shared for _ in self.places]
        return [description.words(self.dist, names, element) for element in range(len(self.places))]

    @property
    def is_pooled(self) -> bool:
        parts = user_priors.parts(self.dist)
        if parts is None or parts.truncated or not hyperpriors.parents(self.dist):
            return False
        return parts.family in hyperpriors.LOCATION_SCALE

    @property
    def covers_range(self) -> bool:
        return self._support == self.source.bounds

    def start(self) -> tuple[Array, Array]:
        if self.is_pooled:  # it is sampled in units of its prior's scale
            return self._own(0.0), self._own(1.0)
        if self._support == (-np.inf, np.inf):
            return self._own(self.source.start), self._own(self.source.unit)
        if self._support == (0, np.inf) and self.covers_range:
            return self.source.link.log(self._own(self.source.start)), self._own(1.0)
        return self._own(0.0), self._own(1.0)


class Hyperparameter(GivenVariable):
    """A random variable within the user's prior on ``key``."""

    @classmethod
    def of(cls, name: str, key: str, dist: TensorVariable) -> "Hyperparameter":
        """A scalar, or a vector with an element for each of its child's."""
        if None in dist.type.shape or dist.ndim > 1:
            raise ValueError(f"A random parameter of the prior on {key} must be a scalar, or a vector of known length.")
        block = Block(name, Role.PRIOR, {f"{name}_dim_0": range(length) for length in dist.type.shape})
        return cls(name, Slot(block), block, list(range(block.size)), key, dist)

    def start(self) -> tuple[Array, Array]:
        """At its prior's typical value."""
        if hyperpriors.parents(self.dist):
            return self._own(0.0), self._own(1.0)
        return self._own(user_priors.typical_value(self._tight)), self._own(1.0)


@dataclass(frozen=True, eq=False)
class HeldVariable(FreeVariable):
    """Elements that are fixed at ``values``. They are no variable of the ``pm.Model``."""

    values: Array

    def numbers(self) -> dict[str, Array]:
        return {f"{self.name}_fixed": self.values}

    def constant(self) -> TensorVariable:
        """In a graph."""
        ((name, values),) = self.numbers().items()
        return pt.constant(values, name=name, dtype="float64")

    def form(self) -> object:
        return "fixed"

    def words(self, names: Mapping[TensorVariable, str]) -> list[str]:
        return [f"fixed at {value:g}" for value in self.values]
