"""Set-up shared by the tests and the examples in docstrings."""

import os
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import adaptvr as av

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def no_direct_solves(monkeypatch):
    """Make `estimate` sample a chain whose exact answer is easy to find."""
    monkeypatch.setattr("adaptvr._chains.direct.solver.Solver.attempt", lambda *_, **__: None)
    monkeypatch.setattr("adaptvr._chains.direct.solver.Solver.is_small", lambda _: False)


@pytest.fixture
def short_listings(monkeypatch):
    """Give up sooner on listing a chain with an unbounded coordinate."""
    monkeypatch.setattr("adaptvr._chains.problems.listing.ENUMERATION_ROUNDS_PER_STATE", 0.002)


@pytest.fixture(autouse=True)
def _scratch_folder_and_names(request, doctest_namespace, tmp_path, monkeypatch):
    doctest_namespace.update(av=av, np=np)
    monkeypatch.chdir(tmp_path)
    # So every public example also shows that the user's `np.seterr` does not reach our code.
    with np.errstate(**{"all": "raise"} if isinstance(request.node, pytest.DoctestItem) else {}):
        yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
