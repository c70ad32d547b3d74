"""Running a graph on PyTensor's Python linker, which builds at once where numba would take seconds."""

import threading
from collections.abc import Sequence

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array

PYTHON_MODE = Mode(linker="py", optimizer=None)
# PyTensor changes its global settings while it builds or compiles a graph, so threads must take turns at that.
GRAPH_BUILD_LOCK = threading.RLock()


class InterpretedFunction:
    """A graph as a function that is safe across threads. Its arguments must already have the inputs' types."""

    def __init__(self, inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]) -> None:
        with GRAPH_BUILD_LOCK:
            self._function = pytensor.function(
                list(inputs), list(outputs), mode=PYTHON_MODE, on_unused_input="ignore", trust_input=True
            )
        self._lock = threading.Lock()

    def __call__(self, *arguments: Array) -> list[Array]:
        with self._lock, np.errstate(all="ignore"):
            return self._function(*arguments)
