"""Finding an IPOPT to run."""

from __future__ import annotations

import logging
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import casadi

from .idaes import idaes_environment, idaes_location, read_configuration
from .options import Options
from .outcome import SolverError
from .process import read_version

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

    @property
    def is_idaes(self) -> bool:
        """Whether it is the IDAES binary, however that was asked for."""
        return self.executable == idaes_location()

    def environment(self) -> dict[str, str]:
        """Return the environment in which the executable runs."""
        return idaes_environment() if self.is_idaes else dict(os.environ)

    def options(self) -> Options:
        """Return the options that the installation asks for. Any other setting overrides them."""
        return read_configuration().options if self.is_idaes else {}

    def version(self) -> str:
        """Return the version that the solver reports, or raise SolverError if it does not run."""
        if self.executable is not None:
            return read_version(self.executable, self.environment())
        return f"CasADi {casadi.__version__}"


def idaes_route() -> Route | None:
    """Return the IDAES binary if there is such a file, working or not."""
    location = idaes_location()
    return Route("idaes", location) if os.path.lexists(location) else None


def path_route() -> Route | None:
    """Return the `ipopt` on PATH if there is one, working or not."""
    found = shutil.which("ipopt")
    return Route("path", Path(found).absolute()) if found else None


def find_ipopt(solver: str | os.PathLike[str] | None = None) -> Route:
    """Choose an IPOPT: `solver`, else the IDAES binary, else `ipopt` on PATH, else CasADi's.

    One that was asked for must work. One that was merely found and does not work is passed over.

    Args:
        solver: "idaes", "path", "casadi", "ipopt" for the first of the two executables, a command
            name, or a path.

    Returns:
        The choice, to pass to `Nlp`. As text, it says which IPOPT it is.

    Raises:
        SolverError: The IPOPT that `solver` names is missing or does not run.
        TypeError: `solver` is neither a name nor a path.

    Examples:
        >>> print(ps.ipopt.find_ipopt("casadi"))
        IPOPT inside CasADi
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


def executables() -> list[Route]:
    """Return the executables that exist, working or not, with the preferred one first."""
    idaes, path = idaes_route(), path_route()
    order = (path, idaes) if idaes and not read_configuration().preferred else (idaes, path)
    return [route for route in order if route]


def _first_working_executable() -> Route | None:
    for route in executables():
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
