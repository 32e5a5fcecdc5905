import os

import pytest
from hypothesis import HealthCheck, settings

os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
os.environ["FLWR_DISABLE_UPDATE_CHECK"] = "1"
os.environ.setdefault("GRPC_VERBOSITY", "NONE")

# The same examples on every run and no deadline, so that a busy machine cannot fail a test.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def site(tmp_path):
    from tests.support.processes import Site

    site = Site(tmp_path)
    yield site
    site.close()


@pytest.fixture
def address():
    """A loopback HOST:PORT that stays free for one test's server, through restarts."""
    from tests.support.processes import reserved_port

    with reserved_port() as holder:
        yield f"127.0.0.1:{holder.getsockname()[1]}"
