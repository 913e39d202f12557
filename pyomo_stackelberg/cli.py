"""The command `pyomo-stackelberg`."""

from __future__ import annotations

import argparse
import atexit
import gc
import json
import logging
import math
import os
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import Any, NoReturn

from .errors import FileFormatError, ModelError
from .ipopt import SolverError, diagnose
from .options import METHODS, Options
from .propose.grid import SCHEMES
from .read import Game
from .results import Result, display
from .solving import solve
from .version import __version__
from .workflows import verify
from .workflows.model_files import build_game

_PROGRAM = "pyomo-stackelberg"
_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130
_SOLVE_OPTIONS = ("nfe", "ncp", "scheme", "method", "gap_tolerance", "time_limit", "solver")


class _BadInput(Exception):
    pass


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise _BadInput(f"{message}. See {self.prog} --help.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=_PROGRAM,
        description="Solve Stackelberg differential games, with a guaranteed worst case.",
        epilog="Exit status: 0 certified, 1 not certified, 2 bad input, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"{_PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    solving = commands.add_parser("solve", help="find and certify the leader's strategy")
    verifying = commands.add_parser("verify", help="check a saved result again, without IPOPT")
    commands.add_parser("doctor", help="say which IPOPT is used, and test it")
    for command, run in ((solving, _solve), (verifying, _verify)):
        command.set_defaults(run=run)
        command.add_argument(
            "model", metavar="MODEL", help="a shipped model, such as paper, or a file with build()"
        )
        command.add_argument("--json", action="store_true", help="print the summary as JSON")
    verifying.add_argument("file", metavar="FILE", help="a file written by solve --save")
    add = solving.add_argument
    add("--nfe", type=int, metavar="N", help="number of finite elements")
    add("--ncp", type=int, metavar="N", help="collocation points in each element")
    add("--scheme", choices=SCHEMES, type=str.upper, help="discretisation scheme")
    add("--method", choices=METHODS, help="how the strategy is proposed")
    add("--compare", action="store_true", help="solve by both methods, and show them side by side")
    add("--feedback", action="store_true", help="design a feedback law on all states")
    add("--measure", action="append", metavar="NAME", help="or on this variable; may be repeated")
    add("--gap-tolerance", type=float, metavar="GAP", help="work on until the gap is at most this")
    add("--time-limit", type=float, metavar="SECONDS", help="stop with the best result so far")
    add("--solver", help="idaes, path, casadi, or the path of an IPOPT executable")
    add("--plot", metavar="FILE", help="draw the result, as .png, .pdf or .svg")
    add("--save", metavar="FILE", help="save the result as JSON")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if argv is None:
        _collect_less()
    try:
        arguments = _parser().parse_args(argv)
        if arguments.command == "doctor":
            report = diagnose()
            print(report)
            return _FAILED if "FAILED" in report else 0
        with _progress(), _stdout_to_stderr() if arguments.json else nullcontext():
            result = arguments.run(arguments)
        print(_as_json(result) if arguments.json else result)
        return 0 if result.certified else _FAILED
    except SystemExit as stop:  # from --help and --version
        return int(stop.code or 0)
    except KeyboardInterrupt:
        print(f"{_PROGRAM}: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except (_BadInput, ModelError, FileFormatError, SolverError, OSError) as error:
        print(f"{_PROGRAM}: error: {' '.join(str(error).split())}", file=sys.stderr)
        return _BAD_INPUT


def _collect_less() -> None:
    """Collect garbage less often: scanning Pyomo's many objects slows a short run and its exit."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def _solve(arguments: argparse.Namespace) -> Result:
    options: Any = {name: getattr(arguments, name) for name in _SOLVE_OPTIONS}
    options["feedback"] = arguments.measure or arguments.feedback
    try:
        Options.of(options)
    except ValueError as error:
        raise _BadInput(error) from None
    if arguments.compare and (arguments.method or arguments.json or options["feedback"]):
        raise _BadInput("--compare does not go with --method, --json, --feedback or --measure.")
    # Made absolute now, because the user's file may change the working directory.
    save, plot = (
        None if name is None else _writable(name) for name in (arguments.save, arguments.plot)
    )
    taken = [os.path.realpath(name) for name in (save, plot, arguments.model) if name]
    if len(set(taken)) < len(taken):
        raise _BadInput("MODEL, --save and --plot must be different files.")
    if plot:
        _check_picture_format(plot)
    game = build_game(arguments.model)
    result = _compare(game, options) if arguments.compare else solve(game, **options)
    logger = logging.getLogger(__name__)
    if save:
        result.save(save)
        logger.info("Saved the result as %s.", arguments.save)
    if plot:
        logger.info("Drawing %s.", arguments.plot)
        result.plot().savefig(plot, dpi=150)
    return result


def _compare(game: Game, options: Any) -> Result:
    """Print a table of both methods' results, and return the better one."""
    first = solve(game, **options | {"method": "alternating"})
    second = solve(game, **options | {"method": "simultaneous", "warm_start": first})
    print(display.side_by_side({"alternating": first, "problem (26)": second}), end="\n\n")
    sense = first._record.problem.sense
    return min(first, second, key=lambda each: (not each.certified, sense and sense * each.value))


def _verify(arguments: argparse.Namespace) -> Result:
    path = Path(arguments.file).absolute()
    return verify(build_game(arguments.model), path)


def _writable(name: str) -> Path:
    """Return the absolute path, if it can be written. Failing later would waste the solve."""
    path = Path(name).expanduser().absolute()
    if path.is_dir() or name.endswith(("/", os.sep)):
        raise _BadInput(f"Cannot write {name!r}: it is a folder.")
    if path.exists() and not os.access(path, os.W_OK):
        raise _BadInput(f"Cannot write {name}: it is read-only.")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise _BadInput(f"Cannot write {name}: {error.strerror}.") from None
    return path


def _check_picture_format(path: Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    # pgf needs LaTeX, and would fail only after the solve.
    formats = sorted(set(FigureCanvasBase.get_supported_filetypes()) - {"pgf"})
    if path.suffix[1:].lower() not in formats:
        raise _BadInput(f"Cannot draw {path.name}: end its name in one of {', '.join(formats)}.")


def _as_json(result: Result) -> str:
    figures = {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in display.summary(result).items()
    }
    return json.dumps(figures | {"timings": result.timings}, indent=2, allow_nan=False)


class _Elapsed(logging.Formatter):
    def __init__(self) -> None:
        super().__init__()
        self._began = time.time()

    def format(self, record: logging.LogRecord) -> str:
        return f"[{record.created - self._began:5.1f} s] {record.getMessage()}"


@contextmanager
def _progress() -> Iterator[None]:
    """Show the package's log on standard error."""
    logger, handler = logging.getLogger("pyomo_stackelberg"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Elapsed())
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Redirect standard output, and its descriptor too, to which C libraries write directly."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(original, 1)
        os.close(original)
