"""Reading text as people save it, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import io
import os
import re
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import BinaryIO, Self

from slicstan.errors import SlicStanError
from slicstan.limits import SOURCE_SIZE, Limit
from slicstan.source import Source
from slicstan.stopping import on_stop, signals_deferred

PathLike = str | os.PathLike[str]
_IS_WINDOWS = os.name == "nt"
_NOT_ON_WINDOWS = r'[<>:"|?*\x00-\x1f]|[ .]$|^(con|prn|aux|nul|com[1-9]|lpt[1-9]) *\.'
_WAITS_FOR_OPEN_FILE = (0.01, 0.05, 0.2, 0.5)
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


@contextmanager
def opened(path: PathLike) -> Iterator[BinaryIO]:
    """A file to read. `-` is standard input."""
    if path == "-" and sys.stdin is None:
        raise SlicStanError("Cannot read `-`: standard input is closed.")
    try:
        with nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb") as file:
            yield file
    except (OSError, ValueError) as error:
        raise SlicStanError(f"Cannot read `{path}`: {reason_for(error)}.") from None


def read_bytes(path: PathLike, limit: Limit | None = None, bytes_per_unit: int = 1) -> bytes:
    """Reading stops at the limit, since a pipe or a device may have no end."""

    def require_room(size: int) -> None:
        if limit:
            limit.require(-(-size // bytes_per_unit), "Standard input" if path == "-" else f"`{path}`")

    pieces, size = [], 0
    with opened(path) as file:
        require_room(expected := 0 if path == "-" else os.path.getsize(path))
        while piece := file.read(max(expected - size, _PIECE_BYTES)):
            pieces.append(piece)
            require_room(size := size + len(piece))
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
    with _writing(path):
        if fault := _fault_in_name(target.name):
            raise OSError(fault)
        if os.path.isdir(target) or os.fspath(path).endswith(("/", os.sep)):
            raise OSError("it is a folder")
        if not os.path.isdir(target.parent):
            raise SlicStanError(f"Cannot write `{path}`: there is no folder `{target.parent}`.")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError("permission denied")
        if not _is_device(path):
            # Permissions do not tell of a read-only disk, so try.
            with signals_deferred():
                trial = _hidden_beside(Path(os.path.realpath(path)))
                trial.touch()
                trial.unlink()


def _fault_in_name(name: str) -> str:
    if "\0" in name:
        return "a name cannot hold a null character"
    if (len(name) if _IS_WINDOWS else len(os.fsencode(name))) > _LONGEST_NAME:
        return "the name is too long"
    # Windows would send `nul.fit` to a device, and `a:b.fit` to a hidden stream of the file `a`.
    if _IS_WINDOWS and re.search(_NOT_ON_WINDOWS, name, re.IGNORECASE):
        return "Windows does not allow this name for a file"
    return ""


def require_free(path: str, read: Iterable[str]) -> None:
    """Also refuses to replace one of the files that a command reads."""
    require_writable(path)
    if not _is_device(path) and any(name not in ("", "-") and _is_same_file(name, path) for name in read):
        raise SlicStanError(f"Cannot write `{path}`: this command reads it.", hint="Choose another name.")


def _is_same_file(first: str, second: str) -> bool:
    """Neither has to exist yet."""
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.normcase(os.path.realpath(first)) == os.path.normcase(os.path.realpath(second))


class Replacement:
    """New files, written under hidden names, that take their places together when the `with` block ends.

    After a failure or a signal, the old files are as they were.
    """

    def __init__(self) -> None:
        self._partials: dict[PathLike, tuple[Path, Path]] = {}
        """By the path that was given: the hidden file, and the one that it will replace."""
        self._unwanted: list[Path] = []
        self._open: io.BufferedWriter | None = None
        self._exit = ExitStack()

    def __enter__(self) -> Self:
        self._exit.enter_context(on_stop(self._discard))
        self._exit.callback(self._discard)
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        with self._exit:
            if failure is None:
                with signals_deferred():
                    self._commit()

    @contextmanager
    def open(self, path: PathLike) -> Iterator[BinaryIO]:
        """A device or a pipe is written directly."""
        require_writable(path)
        with _writing(path):
            if _is_device(path):
                with open(path, "wb") as device:
                    yield device
                return
            target = Path(os.path.realpath(path))
            self._partials[path] = (partial := _hidden_beside(target)), target
            with partial.open("wb") as self._open:
                if target.exists():
                    shutil.copymode(target, partial)
                yield self._open
                self._open.flush()
                os.fsync(self._open.fileno())

    def remove(self, path: Path) -> None:
        """The file goes when the new ones come."""
        self._unwanted.append(path)

    def _commit(self) -> None:
        """Of several files, all the old step aside first, so that not even a crash leaves old and new mixed."""
        old = [*self._unwanted, *[target for _, target in self._partials.values() if target.exists()]]
        is_single = len(self._partials) == 1 and not self._unwanted
        aside = {} if is_single else {path: _hidden_beside(path) for path in old}
        moves: list[tuple[PathLike, Path, Path]] = [(path, path, hidden) for path, hidden in aside.items()]
        moves += [(path, partial, target) for path, (partial, target) in self._partials.items()]
        with ExitStack() as undo:
            for path, source, target in moves:
                with _writing(path):
                    _move(source, target)
                undo.callback(_move_back, source, target)
            undo.pop_all()
        for hidden in aside.values():
            with suppress(OSError):
                hidden.unlink()

    def _discard(self) -> None:
        if _IS_WINDOWS and self._open and not self._open.closed:
            self._open.raw.close()  # Windows does not delete an open file.
        for partial, _ in list(self._partials.values()):
            with suppress(OSError):
                partial.unlink()


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete."""
    with Replacement() as replacement, replacement.open(path) as file:
        yield file


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))  # The name of a file may be in no encoding.


def _move(source: Path, target: Path) -> None:
    """Windows moves no file that is open, and a virus scanner opens each new one for a moment."""
    for seconds in _WAITS_FOR_OPEN_FILE if _IS_WINDOWS else ():
        try:
            return os.replace(source, target)
        except PermissionError:
            time.sleep(seconds)
    os.replace(source, target)


def _move_back(source: Path, target: Path) -> None:
    with suppress(OSError):
        _move(target, source)


def _hidden_beside(target: Path) -> Path:
    return target.with_name(f".{os.urandom(6).hex()}.partial")


def _is_device(path: PathLike) -> bool:
    return os.path.exists(path) and not os.path.isfile(path)


@contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        hint = "Close it in any program that has it open." * (_IS_WINDOWS and isinstance(error, PermissionError))
        raise SlicStanError(f"Cannot write `{path}`: {reason_for(error)}.", hint=hint) from None


def reason_for(error: Exception) -> str:
    """As the end of a sentence."""
    told = getattr(error, "strerror", None)
    return str(told.lower() if told else error).rstrip(".")
