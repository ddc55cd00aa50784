import os
import sys

from mpi4py import MPI

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    max_examples=15,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

WORLD = MPI.COMM_WORLD


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if WORLD.rank > 0:
        config.pluginmanager.get_plugin("terminalreporter")._tw._file = open(os.devnull, "w")  # noqa: SIM115


def pytest_runtest_logreport(report):
    # A test that fails on one rank would leave the others waiting.
    if report.failed and WORLD.size > 1:
        print(f"\nrank {WORLD.rank}: {report.nodeid}\n{report.longrepr}", file=sys.__stderr__)
        sys.__stderr__.flush()
        WORLD.Abort(1)


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield WORLD.bcast(tmp_path)
    WORLD.Barrier()
