import os
import signal
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from tests import protocol

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")
torch.set_num_threads(1)  # the tests run in parallel processes
# A shell starts background jobs with Ctrl-C ignored, and the tests of it would then fail.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("TORCHDUAL_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TORCHDUAL_DATA does not name a folder of public data")
    return Path(folder)


@pytest.fixture(autouse=True)
def _only_catalogued_names_are_sent(request):
    """All that passes the gate in any test must be in the catalogue, but for the names in the test's ``sends`` mark."""
    with protocol.listening() as sent:
        yield
    custom = [name for mark in request.node.iter_markers("sends") for name in mark.args]
    protocol.require_catalogued(sent, custom)
