import importlib.util
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("SPARSEMOR_EXAMPLES", 15)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def _absent(what):
    """An optional part may be missing on a user's machine, but not where all were installed."""
    if os.environ.get("SPARSEMOR_SKIP_NOTHING"):
        pytest.fail(f"{what} is missing")
    pytest.skip(f"{what} is missing")


@pytest.fixture(scope="session")
def models():
    """The folder of public benchmark models."""
    folder = os.environ.get("SPARSEMOR_MODELS")
    if not folder or not Path(folder, "reference.json").exists():
        _absent("SPARSEMOR_MODELS")
    return Path(folder)


@pytest.fixture(scope="session")
def need():
    """need("name") requires an optional package; need(condition, "what") anything else."""

    def require(thing, what=None):
        if not (thing if what else importlib.util.find_spec(thing)):
            _absent(what or thing)

    return require
