import pytest
import sklearn
from hypothesis import HealthCheck, settings

from skics.datasets import load_pbc_visits, load_rat_pups

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.register_profile(
    "long", max_examples=1000, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture
def pbc():
    return load_pbc_visits()


@pytest.fixture
def pups():
    return load_rat_pups()


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield
