import os
import subprocess
import threading

import pytest

from client import BINARY, ROOT, start

SMALL_CASE = """
dij = struct('physicalDose', {{sparse([1 0; 0 2; 0.1 0.1; 0 0])}});
term = struct('className', 'DoseObjectives.matRad_SquaredDeviation', 'parameters', {{60}}, 'penalty', 1);
cst = {0, 'PTV', 'TARGET', {[1; 2]}, struct('Priority', 1), {term}};
plan = @(varargin) disp(round(isodose_fluenceOptimization(dij, cst, struct(), varargin{:}).w'));
"""


def octave(*arguments, settings, folder=None):
    paths = [flag for path in (ROOT / "matlab", ROOT / "tests/octave", folder) if path for flag in ("--path", path)]
    command = ["octave-cli", "--no-init-file", *paths, *arguments]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True, check=False, umask=0o022)
    return done.stdout + done.stderr


@pytest.mark.parametrize("way", ["binary", "server", "csh"])
def test_the_stand_in_for_matrad(way, locked_server, tmp_path):
    scratch = tmp_path / "it's a $folder, é!x"
    scratch.mkdir()
    settings = {"ISODOSE_BINARY": str(BINARY), "ISODOSE_SERVER": "", "TMPDIR": str(scratch), "TMP": str(scratch)}
    if way == "server":
        settings |= {"ISODOSE_BINARY": "absent", "ISODOSE_SERVER": locked_server.url, "ISODOSE_KEY": locked_server.key}
    if way == "csh":
        # MATLAB hands a command to the user's shell.
        (tmp_path / "system.m").write_text(
            "function [status, said] = system(command)\n"
            "  setenv('COMMAND', command);\n"
            "  [status, said] = builtin('system', 'tcsh -fc \"$COMMAND\"');\nend\n"
        )
    said = octave(ROOT / "tests/octave/check_fluence_optimization.m", settings=settings, folder=tmp_path)
    assert "all held" in said, said
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("spelling", ["no_proxy", "NO_PROXY"])
def test_the_key_and_the_case_stay_private_and_pass_no_proxy(spelling, tmp_path):
    # A loopback address that the function does not know as one. The proxy is a closed port.
    server = start(tmp_path, "--allow-no-keys", bind="127.0.0.2:0")
    (spy := tmp_path / "curl").write_text(
        '#!/bin/sh\nstat -c %a "$(dirname "$3")" >>"$0.log"\nexec /usr/bin/curl "$@"\n'
    )
    spy.chmod(0o755)
    settings = {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "http_proxy": "http://127.0.0.1:1",
        "no_proxy": "",
        "NO_PROXY": "",
    }
    try:
        said = octave(
            "--eval", f"{SMALL_CASE} plan('server', '{server.url}')", settings=settings | {spelling: "127.0.0.2"}
        )
    finally:
        server.process.kill()
    assert said.split()[:2] == ["60", "30"], said
    assert set((tmp_path / "curl.log").read_text().split()) == {"700"}


def test_a_server_that_is_away_is_waited_for(tmp_path):
    servers = [start(tmp_path)]
    servers[0].process.terminate()
    servers[0].process.wait()
    comeback = threading.Timer(3, lambda: servers.append(start(tmp_path, bind=servers[0].url[7:])))
    comeback.start()
    said = octave("--eval", f"{SMALL_CASE} plan('server', '{servers[0].url}')", settings={})
    comeback.join()
    servers[1].process.kill()
    assert said.split()[:2] == ["60", "30"], said
