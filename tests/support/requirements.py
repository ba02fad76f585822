"""What some tests need and a machine may lack."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def require(found, reason):
    """Return `found`. Without it, skip; or fail where every test must run."""
    if not found:
        (pytest.fail if os.environ.get("TVCM_TESTS_REQUIRE_SERVICES") == "1" else pytest.skip)(reason)
    return found


def shared(name):
    """A file of the reference material beside the repository."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"../shared/{name} is absent")
    return path
