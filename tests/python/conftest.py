"""Tests through other people's tools: a browser, curl, schemathesis and an S3 server. `.ci/run` runs them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).parents[2] / "benches"))
# Last, so that an installed wheel is what gets tested.
sys.path.append(str(Path(__file__).parents[2] / "python"))
from client import BINARY, ROOT, serve

os.environ |= {"MPLBACKEND": "agg"} | ({"ISODOSE_BINARY": str(BINARY)} if BINARY.exists() else {})


@pytest.fixture
def server():
    with serve() as running:
        yield running


@pytest.fixture
def locked_server():
    with serve(with_key=True) as running:
        yield running


@pytest.fixture(scope="session")
def phantom(tmp_path_factory):
    folder = tmp_path_factory.mktemp("phantom")
    subprocess.run([BINARY, "demo", "--coarse", "--write", folder], check=True)
    return folder


@pytest.fixture(scope="session")
def proton_slab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slab")
    subprocess.run([sys.executable, ROOT / "examples/proton_slab.py", folder], check=True)
    return folder
