"""Reading text as people save it, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO

from slicstan.errors import SlicStanError
from slicstan.limits import SOURCE_SIZE, Limit
from slicstan.source import Source

PathLike = str | os.PathLike[str]
_LONGEST_NAME = 255
_WIDEST_CHARACTER = 4
_PIECE_BYTES = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: PathLike, limit: Limit | None = None, bytes_per_unit: int = 1) -> bytes:
    """`-` is standard input. Reading stops at the limit, since a pipe or a device may have no end."""

    def require_room(size: int) -> None:
        if limit:
            limit.require(-(-size // bytes_per_unit), "Standard input" if path == "-" else f"`{path}`")

    pieces, size = [], 0
    try:
        with nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb") as file:
            require_room(0 if path == "-" else os.path.getsize(path))
            while piece := file.read(_PIECE_BYTES):
                pieces.append(piece)
                require_room(size := size + len(piece))
    except (OSError, ValueError) as error:
        raise SlicStanError(f"Cannot read `{path}`: {_reason(error)}.") from None
    return b"".join(pieces)


def decode(content: bytes, name: str) -> str:
    """By its byte-order mark, or as UTF-8, or else in the Western Windows code page."""
    encoding = _wide_or_marked(content)
    for candidate in (encoding,) if encoding else ("utf-8", "cp1252", "latin-1"):
        try:
            text = content.decode(candidate)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").removesuffix("\x1a")
    raise SlicStanError(f"`{name}` is not text in an encoding that we can tell.", hint="Save it as UTF-8.")


def is_legacy_text(content: bytes) -> bool:
    """Whether `decode` has to assume a code page."""
    if content.isascii() or _wide_or_marked(content):
        return False
    try:
        content.decode()
    except UnicodeDecodeError:
        return True
    return False


def _wide_or_marked(content: bytes) -> str | None:
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return encoding


def read_source(path: PathLike, name: str = "") -> Source:
    name = name or ("<stdin>" if path == "-" else os.fspath(path))
    return Source(decode(read_bytes(path, SOURCE_SIZE, _WIDEST_CHARACTER), name), name)


def require_writable(path: PathLike) -> None:
    """Lets a command fail before its work, not after."""
    target = Path(path)
    if len(os.fsencode(target.name)) > _LONGEST_NAME:
        raise SlicStanError(f"Cannot write `{path}`: the name is too long.")
    if os.path.isdir(target) or os.fspath(path).endswith(("/", os.sep)):
        raise SlicStanError(f"Cannot write `{path}`: it is a folder.")
    if not os.path.isdir(target.parent):
        raise SlicStanError(f"Cannot write `{path}`: there is no folder `{target.parent}`.")
    if target.exists() and not os.access(target, os.W_OK):
        raise SlicStanError(f"Cannot write `{path}`: permission denied.")
    if target.is_file() or not target.exists():
        # Permissions do not tell of a read-only disk, so try.
        trial = _partial(Path(os.path.realpath(path)))
        try:
            trial.touch()
            trial.unlink()
        except OSError as error:
            raise SlicStanError(f"Cannot write `{path}`: {_reason(error)}.") from None


def require_free(path: str, read: Iterable[str]) -> None:
    """Also refuses to replace one of the files that a command reads."""
    require_writable(path)
    if os.path.isfile(path) and any(os.path.isfile(name) and os.path.samefile(name, path) for name in read):
        raise SlicStanError(f"Cannot write `{path}`: this command reads it.", hint="Choose another name.")


def _partial(target: Path) -> Path:
    return target.with_name(f".{os.urandom(6).hex()}.partial")


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete."""
    require_writable(path)
    is_device = os.path.exists(path) and not os.path.isfile(path)
    target = Path(os.path.realpath(path))
    partial = Path(path) if is_device else _partial(target)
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
