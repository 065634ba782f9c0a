import os
import signal
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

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
