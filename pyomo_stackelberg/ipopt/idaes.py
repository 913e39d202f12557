"""Finds and configures IPOPT as IDAES does. It does not import idaes, which alters the process."""

from __future__ import annotations

import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path

from .options import Options, normalise
from .outcome import SolverError

_COMMON: Options = {"nlp_scaling_method": "gradient-based", "tol": 1e-6, "max_iter": 200}
_BUILT_IN = {"ipopt": _COMMON, "ipopt_v2": {**_COMMON, "linear_solver": "ma57"}}
"""IDAES's defaults, for each of its two ways to call IPOPT."""


def _data_folder() -> Path:
    if data := os.environ.get("IDAES_DATA"):
        folder = Path(data)
    elif sys.platform == "win32":
        folder = Path(os.environ.get("LOCALAPPDATA", "~")) / "idaes"
    else:
        folder = Path("~/.idaes")
    return Path(os.path.expanduser(folder)).absolute()


def idaes_location() -> Path:
    """Return the path at which `idaes get-extensions` puts IPOPT."""
    return _data_folder() / "bin" / ("ipopt.exe" if sys.platform == "win32" else "ipopt")


def idaes_environment() -> dict[str, str]:
    """Return this process's environment, with the libraries beside the binary on its paths."""
    environment, folder = dict(os.environ), str(idaes_location().parent)
    paths = {"PATH": [folder, environment.get("PATH", "")]}
    for name in () if sys.platform == "win32" else ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):
        paths[name] = [environment.get(name, ""), folder]
    return environment | {name: os.pathsep.join(filter(None, each)) for name, each in paths.items()}


@dataclass(frozen=True)
class Configuration:
    options: Options
    """The options that IDAES's `get_solver()` gives IPOPT."""
    preferred: bool
    """Whether its binary comes before an `ipopt` on PATH."""


def read_configuration() -> Configuration:
    """Read idaes.conf. As in IDAES, one in the working folder replaces that in the data folder."""
    for path in (Path("idaes.conf").absolute(), _data_folder() / "idaes.conf"):
        try:
            return _configuration(json.loads(path.read_text(encoding="utf-8")))
        except OSError:
            continue
        except (AttributeError, TypeError, ValueError, SolverError) as error:
            raise SolverError(
                f"IDAES's configuration {path} cannot be read ({error}). Repair it, or pass "
                'solver="casadi" for the IPOPT inside CasADi.'
            ) from error
    return _configuration({})


def _configuration(given: dict) -> Configuration:
    solver = "ipopt_v2" if given.get("default_solver") == "ipopt_v2" else "ipopt"
    options = _BUILT_IN[solver] | normalise(given.get(solver, {}).get("options", {}))
    return Configuration(options, bool(given.get("use_idaes_solvers", True)))
