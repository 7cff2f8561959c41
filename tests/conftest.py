"""Hypothesis is seeded and quick, unless ``--hypothesis-profile=long`` asks for a real search."""

import pytest
from hypothesis import HealthCheck, settings

from lmec_scipy._linalg import factorization

UNTIMED = {"deadline": None, "database": None, "suppress_health_check": [HealthCheck.too_slow]}
settings.register_profile("quick", max_examples=12, derandomize=True, **UNTIMED)
settings.register_profile("long", max_examples=1000, derandomize=False, print_blob=True, **UNTIMED)
settings.load_profile("quick")


@pytest.fixture(scope="module", params=["dense", "qdldl", "superlu", "matrix-free"])
def linear_solver(request):
    """The option's value for each back end, the sparse one with either factorisation."""
    if request.param == "qdldl":
        pytest.importorskip("qdldl")
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "superlu":
            patch.setattr(factorization, "qdldl", None)
        yield "sparse" if request.param in ("qdldl", "superlu") else request.param
