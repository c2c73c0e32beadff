"""Reading text as people save it, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from slicstan.errors import SlicStanError
from slicstan.source import Source

PathLike = str | os.PathLike[str]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: PathLike) -> bytes:
    """`-` is standard input."""
    try:
        return sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise SlicStanError(f"Cannot read `{path}`: {_reason(error)}.") from None


def decode(content: bytes, name: str) -> str:
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    for candidate in (encoding,) if encoding else ("utf-8", "cp1252"):
        try:
            text = content.decode(candidate)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise SlicStanError(f"`{name}` is not text in an encoding that we can tell.", hint="Save it as UTF-8.")


def read_source(path: PathLike) -> Source:
    name = "<stdin>" if path == "-" else os.fspath(path)
    return Source(decode(read_bytes(path), name), name)


def require_writable(path: PathLike) -> None:
    """Lets a command fail before its work, not after."""
    target = Path(path)
    if target.is_dir():
        raise SlicStanError(f"Cannot write `{path}`: it is a folder.")
    if not target.parent.is_dir():
        raise SlicStanError(f"Cannot write `{path}`: there is no folder `{target.parent}`.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise SlicStanError(f"Cannot write `{path}`: permission denied.")


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete."""
    require_writable(path)
    is_device = os.path.exists(path) and not os.path.isfile(path)
    target = Path(os.path.realpath(path))
    partial = Path(path) if is_device else target.with_name(f".{os.urandom(6).hex()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            if not is_device:
                os.fsync(file.fileno())
        if not is_device:
            if target.exists():
                partial.chmod(target.stat().st_mode)
            partial.replace(target)
    except OSError as error:
        raise SlicStanError(f"Cannot write `{path}`: {_reason(error)}.") from None
    finally:
        if not is_device:
            partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def _reason(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error)).lower()
