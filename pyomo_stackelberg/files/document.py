"""Result files: strict JSON with a format number and a digest, written all or nothing."""

from __future__ import annotations

import hashlib
import json
import math
import os
import shutil
import uuid
from collections import Counter
from pathlib import Path
from typing import Any, NoReturn

from ..errors import FileFormatError
from .fields import Document

FilePath = str | os.PathLike[str]

KIND = "pyomo_stackelberg.result"
FORMAT = 2


def digest(document: Document) -> str:
    """Hash the content. Spacing, the order of keys and the spelling of numbers do not count."""
    content = {key: value for key, value in document.items() if key != "digest"}
    canonical = json.dumps(
        json.loads(json.dumps(content), parse_int=float), sort_keys=True, separators=(",", ":")
    )
    return hashlib.sha256(canonical.encode()).hexdigest()


def sealed(content: Document) -> Document:
    """Return the content with the kind, the format number and the digest added."""
    document = {"kind": KIND, "format": FORMAT, **content}
    return {**document, "digest": digest(document)}


def write_document(document: Document, path: FilePath) -> None:
    lines = (
        f"{json.dumps(key)}: {json.dumps(value, allow_nan=False, separators=(',', ':'))}"
        for key, value in document.items()
    )
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def write_atomically(path: FilePath, text: str) -> None:
    """Write a file in one step, so that a failure leaves the one that was there as it was."""
    target, content = Path(path), text.encode()
    if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
        target.write_bytes(content)
        return
    target = target.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:  # it would name the draft, which the user has never heard of
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def read_document(path: FilePath) -> Document:
    """Parse a result file. Raises FileFormatError unless its format is one that is known."""
    content = Path(path).read_bytes()
    try:
        return _checked(_parsed(content))
    except FileFormatError as error:
        raise FileFormatError(f"Cannot open {os.fspath(path)}: {error}") from None


def _refuse_constant(token: str) -> NoReturn:
    raise FileFormatError(f"it holds {token[:30]}, which is not a number in JSON.")


def _finite(token: str) -> float:
    number = float(token)
    return number if math.isfinite(number) else _refuse_constant(token)


def _whole(token: str) -> int:
    _finite(token)
    return int(token)


def _without_repeats(pairs: list[tuple[str, Any]]) -> Document:
    """Refuse a repeated key: parsers disagree on which value counts, so it could hide a claim."""
    members = dict(pairs)
    if len(members) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise FileFormatError(f"it has the field {key!r} twice.")
    return members


def _parsed(content: bytes) -> Any:
    if not content.strip():
        raise FileFormatError("it is empty.")
    try:
        # Given bytes, the parser detects UTF-8, UTF-16, UTF-32 and a byte-order mark.
        return json.loads(
            content,
            parse_constant=_refuse_constant,
            parse_float=_finite,
            parse_int=_whole,
            object_pairs_hook=_without_repeats,
        )
    except UnicodeDecodeError:
        raise FileFormatError("it is not JSON text in UTF-8 or UTF-16, or is truncated.") from None
    except RecursionError:
        raise FileFormatError("it is nested too deeply to be a result.") from None
    except json.JSONDecodeError as error:
        cause = "truncated or damaged" if error.doc.lstrip().startswith("{") else "not JSON"
        raise FileFormatError(
            f"it is {cause} ({error.msg}: line {error.lineno}, column {error.colno})."
        ) from None


def _checked(document: Any) -> Document:
    if not isinstance(document, dict) or document.get("kind") != KIND:
        raise FileFormatError("it is JSON, but not a result of pyomo_stackelberg.")
    number = document.get("format", 0)
    if type(number) not in (int, float) or number < 1 or number % 1:
        raise FileFormatError("its format number is missing or not valid.")
    if number > FORMAT:
        raise FileFormatError(
            f"its format {number} is newer than format {FORMAT}, which this release reads. "
            "Upgrade pyomo-stackelberg."
        )
    return document
