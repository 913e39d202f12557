"""Small models and stand-in executables for the tests of the IPOPT layer."""

import time
from pathlib import Path

import pounce
import psutil
import pyomo.environ as pyo

POUNCE = Path(pounce.__file__).parent / "bin" / "pounce"


def disc():
    """Minimise x + y over the disc of radius sqrt(2): x = y = -1, and the multiplier is 1/2."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.3), pyo.Var(initialize=0.1)
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 2)
    m.cost = pyo.Objective(expr=m.x + m.y)
    return m


def long_valley(size=1500):
    """A chained Rosenbrock function: IPOPT needs more than one iteration per variable."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), initialize=lambda m, i: 1.0 if i % 2 else -1.2)
    m.cost = pyo.Objective(
        expr=sum(100 * (m.x[i + 1] - m.x[i] ** 2) ** 2 + (1 - m.x[i]) ** 2 for i in range(size - 1))
    )
    return m


def script(path, body, version="echo Ipopt 3.13.2"):
    """An executable that runs the shell code `version` for -v, and `body` otherwise."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f'#!/bin/sh\nif [ "$1" = -v ]; then {version}; exit; fi\n{body}\n')
    path.chmod(0o755)
    return path


def link_pounce(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.symlink_to(POUNCE)
    return path


def has_ended(pid):
    """Whether the process is gone or a zombie, allowing a moment for a signal to arrive."""
    for _ in range(500):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.01)
    return False
