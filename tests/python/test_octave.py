import os
import subprocess

import pytest

from client import BINARY, ROOT


@pytest.mark.parametrize("way", ["binary", "server"])
def test_the_stand_in_for_matrad(way, locked_server, tmp_path):
    scratch = tmp_path / "it's a $folder, é"
    scratch.mkdir()
    settings = {"ISODOSE_BINARY": str(BINARY), "ISODOSE_SERVER": "", "TMPDIR": str(scratch), "TMP": str(scratch)}
    if way == "server":
        settings |= {"ISODOSE_BINARY": "absent", "ISODOSE_SERVER": locked_server.url, "ISODOSE_KEY": locked_server.key}
    paths = ["--path", ROOT / "matlab", "--path", ROOT / "tests/octave"]
    command = ["octave-cli", "--no-init-file", *paths, ROOT / "tests/octave/check_fluence_optimization.m"]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True, check=False)
    assert "all held" in done.stdout, done.stdout + done.stderr
    assert not list(scratch.iterdir())
