"""Building a game from the name of a shipped model, or from a user's Python file."""

from __future__ import annotations

import importlib
import pkgutil
import runpy
import sys
import traceback
from pathlib import Path

from ..errors import ModelError
from ..read import Game

_SHIPPED = "pyomo_stackelberg.models"


def shipped_models() -> list[str]:
    modules = pkgutil.iter_modules(importlib.import_module(_SHIPPED).__path__)
    return sorted(module.name for module in modules if not module.name.startswith("_"))


def build_game(model: str) -> Game:
    """Raises `ModelError` for all that goes wrong, with the line of the user's file if known."""
    if model in shipped_models():
        return importlib.import_module(f"{_SHIPPED}.{model}").build()
    path = Path(model).absolute()
    if not path.is_file():
        raise ModelError(
            f"{model} is neither a file nor a shipped model ({', '.join(shipped_models())})."
        )
    # As under `python FILE`, the file may import its neighbours.
    sys.path.insert(0, str(path.parent))
    try:
        build = runpy.run_path(str(path), run_name="pyomo_stackelberg_model").get("build")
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
