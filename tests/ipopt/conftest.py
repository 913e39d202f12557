import os
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from pyomo_stackelberg.ipopt import find_ipopt
from tests.ipopt.ipopt_support import POUNCE, link_pounce


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch):
    """A machine without an IPOPT executable, on which no test may leave a file behind."""
    scratch, current = tmp_path / "scratch", tmp_path / "current"
    scratch.mkdir()
    current.mkdir()
    folders = [f for f in os.get_exec_path() if not Path(f, "ipopt").exists()]
    monkeypatch.setenv("PATH", os.pathsep.join([str(tmp_path / "bin"), *folders]))
    monkeypatch.setenv("IDAES_DATA", str(tmp_path / "idaes"))
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.chdir(current)
    yield SimpleNamespace(idaes=tmp_path / "idaes/bin/ipopt", path=tmp_path / "bin/ipopt")
    assert [*scratch.iterdir(), *current.iterdir()] == []


@pytest.fixture(params=["casadi", "executable"])
def route(request):
    """One route for each way of talking to IPOPT."""
    return find_ipopt("casadi" if request.param == "casadi" else POUNCE)


@pytest.fixture(params=["casadi", "idaes", "path"])
def installed(request, machine):
    """The kind of route that the search finds on this machine."""
    if request.param != "casadi":
        link_pounce(getattr(machine, request.param))
    return request.param
