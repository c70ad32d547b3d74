"""Settings shared by the tests and the docstrings' examples."""

import gc
import os

import matplotlib
import pytest
from threadpoolctl import threadpool_limits

matplotlib.use("agg")

# PyTensor notes the Python stack at every variable that it makes, which is a fifth of the time of building a graph.
os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, ["traceback__limit=0", os.environ.get("PYTENSOR_FLAGS")]))


@pytest.fixture(autouse=True, scope="session")
def _tune_process():
    """Spare each test process the search of its imports for garbage, and BLAS threads that compete with the others."""
    gc.freeze()
    gc.set_threshold(100_000)
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
