import pytest

from tagma_core.aggregation import blocks


@pytest.fixture
def tune(monkeypatch):
    """Call it, and from then on inputs of any size take the compiled kernels and threads."""
    return lambda: monkeypatch.setattr(blocks, "LARGE", 0)


@pytest.fixture(params=["plain", "tuned"])
def either_form(request, tune):
    if request.param == "tuned":
        tune()
