"""The finished trials of a calibration, kept in a file so that an interrupted run can go on."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping, Sequence

import numpy as np

from slicstan.errors import SlicStanError
from slicstan.files import PathLike, read_bytes, require_writable, write_text
from slicstan.workflow.trials import Result, Trial

FORMAT_VERSION = 1
_FORMAT = "slicstan calibration"
_SETTINGS = "seed chains draws warmup engine metric adapt_delta max_depth init_radius".split()
"""Those in the fingerprint. The list is part of the format."""


class Checkpoint:
    def __init__(self, path: PathLike | None) -> None:
        self._path, self._fingerprint = path, ""
        self.seed: int | None = None
        self.results: dict[int, Result] = {}
        if path is not None:
            require_writable(path)
            if os.path.exists(path):
                self._read(path)

    def _read(self, path: PathLike) -> None:
        try:
            saved = json.loads(read_bytes(path))
            if saved["format"] != _FORMAT:
                raise ValueError
            if saved["format_version"] > FORMAT_VERSION:
                raise SlicStanError(f"`{path}` comes from a later SlicStan.", hint="Upgrade SlicStan.")
            self.seed, self._fingerprint = int(saved["seed"]), str(saved["fingerprint"])
            self.results = {int(number): Result(**result) for number, result in saved["results"].items()}
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise SlicStanError(f"`{path}` is not a checkpoint of a calibration.", hint="Name a new file.") from None

    def attach(self, seed: int, trials: Sequence[Trial]) -> None:
        """What was saved must be of these very trials."""
        digest = hashlib.sha256(json.dumps(list(json.loads(trials[0].program)["sources"].values())).encode())
        digest.update(json.dumps(json.loads(trials[0].program)["options"]).encode())
        for trial in trials:
            settings = ", ".join(f"{name}={getattr(trial.settings, name)!r}" for name in _SETTINGS)
            digest.update(f"Settings({settings})".encode())
            for values in (*trial.data.values(), *trial.truth.values()):
                digest.update(np.ascontiguousarray(values).tobytes())
        if self._fingerprint not in ("", digest.hexdigest()):
            cause = f"`{self._path}` holds a calibration with another model, other data or other settings."
            raise SlicStanError(cause, hint="Name a new file, or delete this one.")
        self.seed, self._fingerprint = seed, digest.hexdigest()

    def write(self, results: Mapping[int, Result]) -> None:
        if self._path is not None:
            saved = {"format": _FORMAT, "format_version": FORMAT_VERSION, "seed": self.seed}
            found = {number: result._asdict() for number, result in sorted(results.items())}
            write_text(self._path, json.dumps(saved | {"fingerprint": self._fingerprint, "results": found}))
