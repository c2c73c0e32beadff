"""Tells packed and binary files by their first bytes, and finds the library that reads each."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

from slicstan.data.arrow import read_feather, read_parquet
from slicstan.data.margins import check_summaries
from slicstan.data.r_objects import Contents
from slicstan.data.rds import read_r_file
from slicstan.data.surveys import read_spss, read_stata
from slicstan.errors import SlicStanError, escaped
from slicstan.files import reason_for
from slicstan.limits import DATA_FILE_SIZE

_PIECE_BYTES = 2**20
_PACKINGS: tuple[tuple[str, bytes, Callable[[io.BytesIO], io.BufferedIOBase]], ...] = (
    ("gzip", rb"\x1f\x8b", lambda file: gzip.GzipFile(fileobj=file)),
    ("bzip2", rb"BZh[1-9]1AY&SY", bz2.BZ2File),
    ("xz", rb"\xfd7zXZ\0", lzma.LZMAFile),
)


class Format(NamedTuple):
    name: str
    start: bytes
    """A pattern that no table of text begins with."""
    suffixes: str
    library: str
    extra: str
    reader: Callable[[bytes, str, str], Contents]
    """Takes the content, the file as errors name it, and its stem."""

    def read(self, content: bytes, source: str, stem: str) -> Contents:
        try:
            import_module(self.library)
        except ImportError:
            cause = f"{source} is {self.name} file, and reading it needs the extra `{self.extra}`."
            raise SlicStanError(cause, hint=f"Run `pip install 'slicstan[{self.extra}]'`.") from None
        try:
            with warnings.catch_warnings(action="ignore"):
                values, tables = self.reader(content, source, stem)
        except SlicStanError:
            raise
        except NotImplementedError as error:
            cause = f"{source} holds something that {self.library} does not read: {escaped(reason_for(error)[:200])}."
            raise SlicStanError(
                cause, hint="Save the data alone. If it is damaged or cut short, save it again."
            ) from None
        except Exception as error:  # A damaged file can fail anywhere in its library.
            raise self.damaged(source, escaped(reason_for(error)[:200])) from None
        for table in tables:
            check_summaries(table)
        return values, tables

    def damaged(self, source: str, reason: str) -> SlicStanError:
        cause = f"{source} cannot be read as {self.name} file{reason and ': '}{reason}."
        return SlicStanError(cause, hint="It may be damaged or cut short. Save it again.")


_R_START = rb"(RD[XAB][23]\r?\n)?(X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)\s)"
_FORMATS = (
    Format("a Parquet", rb"PAR1[\0-\x08\x15]", ".parquet .pq", "pyarrow", "arrow", read_parquet),
    Format("a Feather", rb"ARROW1\0|FEA1\0|\xff{4}..\0\0", ".feather .arrow .ipc", "pyarrow", "arrow", read_feather),
    Format("a Stata", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", ".dta", "pyreadstat", "stata", read_stata),
    Format("an SPSS", rb"\$FL[23]", ".sav .zsav", "pyreadstat", "spss", read_spss),
    Format("an R", _R_START, ".rds .rda .rdata", "rdata", "r", read_r_file),
)


def binary_format(content: bytes, suffix: str, source: str) -> Format | None:
    for known in _FORMATS:
        if re.match(known.start, content, re.DOTALL):
            return known
    for known in _FORMATS:
        # Text is read whatever its name, as an R dump that is called `a.Rdata` is.
        if suffix in known.suffixes.split() and not _is_text(content):
            raise known.damaged(source, "it does not begin as one")
    return None


def _is_text(content: bytes) -> bool:
    return content.startswith((b"\xff\xfe", b"\xfe\xff")) or (len(content) > 4 and b"\0" not in content)


def unpacked(content: bytes, source: str) -> bytes:
    for name, start, opened in _PACKINGS:
        if re.match(start, content):
            pieces, size = [], 0
            try:
                with opened(io.BytesIO(content)) as file:
                    while piece := file.read(_PIECE_BYTES):
                        pieces.append(piece)
                        DATA_FILE_SIZE.require(size := size + len(piece), f"Unpacked, {source}")
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                cause = f"{source} cannot be unpacked with {name}: {escaped(reason_for(error))}."
                raise SlicStanError(cause, hint="It may be damaged or cut short. Save it again.") from None
            return b"".join(pieces)
    return content
