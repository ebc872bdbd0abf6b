import contextlib

import pytest
import torch
from on_device import OnDevice


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help='where the tests run: "cpu", "cuda", or "simulated"')


def pytest_configure(config):
    if config.getoption("device").startswith("cuda") and not torch.cuda.is_available():
        raise pytest.UsageError("torch finds no CUDA device")


def pytest_collection_modifyitems(config, items):
    if config.getoption("device") != "cpu":
        items[:] = [item for item in items if not item.get_closest_marker("on_host")]


@contextlib.contextmanager
def _on_chosen_device(config):
    name = config.getoption("device")
    if name == "simulated":
        from simulated_device import DEVICE, Constructors, Operations

        with Constructors(), Operations(), OnDevice(DEVICE):
            yield
    else:
        with contextlib.nullcontext() if name == "cpu" else OnDevice(name):
            yield


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """A file's constants and parameters lie on the device too."""
    with _on_chosen_device(collector.config):
        return (yield)


@pytest.fixture(autouse=True)
def seeded_and_on_one_thread(request):
    torch.manual_seed(0)
    torch.set_num_threads(1)
    with _on_chosen_device(request.config):
        yield
