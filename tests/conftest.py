import os

# These must be set before JAX and Matplotlib start.
os.environ["XLA_FLAGS"] = (
    os.environ.get("XLA_FLAGS", "")
    + " --xla_force_host_platform_device_count=4"
    + " --xla_backend_optimization_level=0"  # the arrays are tiny, so compiling is what takes the time
)
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ["MPLBACKEND"] = "Agg"

import pytest
from hypothesis import settings

from xinv.testing.plugin import require, xp  # noqa: F401

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def jax():
    with require("jax").context():
        import jax

        yield jax


@pytest.fixture
def torch():
    require("torch")
    import torch

    return torch
