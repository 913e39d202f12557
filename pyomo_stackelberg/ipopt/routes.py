"""Finding an IPOPT to run."""

from __future__ import annotations

import logging
import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pyomo_stackelberg.ipopt.outcome import SolverError
from pyomo_stackelberg.ipopt.process import read_version

logger = logging.getLogger(__name__)

GET_IDAES = "run `pip install idaes-pse` and then `idaes get-extensions`"
_USE_CASADI = 'pass solver="casadi" for the IPOPT inside CasADi'


@dataclass(frozen=True)
class Route:
    """Which IPOPT runs. `executable` is None for the library inside the `casadi` wheel."""

    kind: Literal["idaes", "path", "executable", "casadi"]
    executable: Path | None = None

    def __str__(self) -> str:
        if self.kind == "casadi":
            return "IPOPT inside CasADi"
        origin = {"idaes": "from IDAES", "path": "on PATH", "executable": "executable"}[self.kind]
        return f"IPOPT {origin} ({self.executable})"

    def environment(self) -> dict[str, str]:
        """The child's environment: the IDAES binary has its libraries beside it."""
        environment = dict(os.environ)
        if self.kind == "idaes" and self.executable is not None:
            name = {"win32": "PATH", "darwin": "DYLD_LIBRARY_PATH"}.get(
                sys.platform, "LD_LIBRARY_PATH"
            )
            folders = [str(self.executable.parent), environment.get(name, "")]
            environment[name] = os.pathsep.join(filter(None, folders))
        return environment

    def version(self) -> str:
        """What the solver says it is. Raises SolverError if it does not run."""
        if self.executable is not None:
            return read_version(self.executable, self.environment())
        import casadi

        return f"CasADi {casadi.__version__}"


def idaes_location() -> Path:
    """Where `idaes get-extensions` puts IPOPT. Importing idaes to ask would alter this process."""
    windows = sys.platform == "win32"
    if data := os.environ.get("IDAES_DATA"):
        folder = Path(data)
    elif windows:
        folder = Path(os.environ.get("LOCALAPPDATA", "~")) / "idaes"
    else:
        folder = Path("~/.idaes")
    return Path(os.path.expanduser(folder), "bin", "ipopt.exe" if windows else "ipopt").absolute()


def idaes_route() -> Route | None:
    """The IDAES binary if there is such a file, working or not."""
    location = idaes_location()
    return Route("idaes", location) if os.path.lexists(location) else None


def path_route() -> Route | None:
    """The `ipopt` on PATH if there is one, working or not."""
    found = shutil.which("ipopt")
    return Route("path", Path(found).absolute()) if found else None


def find_ipopt(solver: str | os.PathLike[str] | None = None) -> Route:
    """Choose an IPOPT: `solver`, else the IDAES binary, else `ipopt` on PATH, else CasADi's.

    `solver` is "idaes", "path", "casadi", "ipopt" (the first of the two executables), a command
    name or a path. One that was asked for must work; one that was merely found is passed over.
    """
    if solver is None:
        return _first_working_executable() or Route("casadi")
    if solver == "casadi":
        return Route("casadi")
    route = _requested(solver)
    try:
        route.version()
    except SolverError as error:
        raise SolverError(f"{error}\nRepair it, or {_USE_CASADI}.") from error
    return route


def _first_working_executable() -> Route | None:
    for route in filter(None, (idaes_route(), path_route())):
        try:
            route.version()
        except SolverError as error:
            logger.warning("Passing over the %s: %s", route, error)
        else:
            return route
    return None


def _requested(solver: str | os.PathLike[str]) -> Route:
    if not isinstance(solver, str | os.PathLike):
        raise TypeError(f"solver must be a name or a path, not {solver!r}.")
    if solver == "idaes":
        route, missing = idaes_route(), f"The IDAES binary {idaes_location()} does not exist"
    elif solver == "path":
        route, missing = path_route(), "There is no `ipopt` on PATH"
    elif solver == "ipopt":
        route = _first_working_executable()
        missing = f"There is no working `ipopt` in {idaes_location().parent} or on PATH"
    else:
        return Route("executable", _locate(solver))
    if route is None:
        raise SolverError(f"{missing}. To get the IDAES binary {GET_IDAES}, or {_USE_CASADI}.")
    return route


def _locate(solver: str | os.PathLike[str]) -> Path:
    name = os.path.expanduser(solver)
    command = shutil.which(name) if isinstance(solver, str) else None
    if command is None and not os.path.exists(name):
        raise SolverError(
            f"The solver {name!r} is neither a file nor a command on PATH. "
            f"Give the path of an IPOPT executable, or {_USE_CASADI}."
        )
    return Path(command or name).absolute()
