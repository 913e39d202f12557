"""Building a game from the name of a shipped model, or from a user's Python file."""

from __future__ import annotations

import codecs
import importlib
import pkgutil
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from ..errors import ModelError
from ..read import Game

_SHIPPED = "pyomo_stackelberg.models"
_WIDE_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def shipped_models() -> list[str]:
    modules = pkgutil.iter_modules(importlib.import_module(_SHIPPED).__path__)
    return sorted(module.name for module in modules if not module.name.startswith("_"))


def _build_shipped(model: str) -> Game:
    try:
        return importlib.import_module(f"{_SHIPPED}.{model}").build()
    except ModuleNotFoundError as error:
        if str(error.name).partition(".")[0] != "idaes":
            raise
        raise ModelError(f'{model} needs IDAES: pip install "pyomo-stackelberg[idaes]".') from None


def _run(path: Path) -> dict[str, Any]:
    """Run a user's file. Python cannot read the UTF-16 that PowerShell's `>` writes."""
    source = path.read_bytes()
    if source.startswith(_WIDE_MARKS) or b"\0" in source[:2]:
        wide = "UTF-32" if b"\0\0" in (source[:2], source[2:4]) else "UTF-16"
        raise UnicodeError(f"The file is encoded as {wide}. Save it as UTF-8.")
    return runpy.run_path(str(path), run_name="pyomo_stackelberg_model")


def build_game(model: str) -> Game:
    """Call the `build()` of a shipped model or of a file.

    Any error in the file is raised as a `ModelError`, with its line if that is known.
    """
    if model in shipped_models():
        return _build_shipped(model)
    path = Path(model).absolute()
    if not path.is_file():
        raise ModelError(
            f"{model} is neither a file nor a shipped model ({', '.join(shipped_models())})."
        )
    # As under `python FILE`, the file may import its neighbours.
    sys.path.insert(0, str(path.parent))
    try:
        build = _run(path).get("build")
        game = build() if callable(build) else None
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f"{model}, line {lines[-1]}" if lines else model
        raise ModelError(f"{place}: {type(error).__name__}: {error}") from error
    if not isinstance(game, Game):
        found = f"Its build() returns {type(game).__name__}." if callable(build) else "It has none."
        raise ModelError(f"{model} needs a function build() that returns a ps.Game. {found}")
    return game
