"""Set-up that the tests and the docstring examples share."""

import gc
import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"
# The matrices here are small, and threads of parallel test workers would only fight.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """Spare the garbage collector a walk through every module and test at each full pass."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
