import gc
import math

import pytest
import torch
from hypothesis import settings

from tests.support import simulated_device
from tests.support.ranks import results_of_both
from tests.support.setups import MODES

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

torch.set_num_threads(1)  # the problems are tiny, and the test processes run side by side

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]


def pytest_addoption(parser):
    parser.addoption("--device", choices=["cpu", "cuda", "sim"], help="run only the tests that take a device, on this")
    parser.addoption("--sweep", action="store_true", help="give the tests that sample a family their longer runs")


def pytest_configure(config):
    if config.getoption("device") == simulated_device.NAME:
        simulated_device.install()


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        chosen = metafunc.config.getoption("device")
        metafunc.parametrize("device", [chosen] if chosen else DEVICES, indirect=True)


def pytest_collection_modifyitems(config, items):
    if config.getoption("device"):
        items[:] = [item for item in items if "device" in item.fixturenames]
    items.sort(key=lambda item: not item.get_closest_marker("long"))  # so that no worker ends alone


@pytest.fixture
def device(request):
    return torch.device(request.param)


@pytest.fixture
def sweep(request):
    return request.config.getoption("sweep")


@pytest.fixture
def steps_for(sweep):
    """A matrix-free step holds many moves, so outside a sweep those modes take a quarter of the steps."""
    return lambda mode, count: math.ceil(count / 4) if MODES[mode].get("matrix_free") and not sweep else count


@pytest.fixture(scope="session")
def ranks(tmp_path_factory):
    """What each of two ranks found. Tests that take it belong to the xdist group of the same name."""
    return results_of_both(tmp_path_factory.mktemp("ranks"))


@pytest.fixture(autouse=True, scope="module")
def _freeze_imports():
    """Each full collection, and each count of live tensors, would otherwise walk all that has been imported."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
