"""A saved fit: a zip of `fit.json` and NumPy arrays. Loading one runs none of its content."""

from __future__ import annotations

import io
import json
import os
import zipfile
from dataclasses import fields
from typing import Any

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.files import PathLike, opened, replacing
from slicstan.results.columns import Column
from slicstan.results.fit_data import FitData
from slicstan.results.origin import Origin

FORMAT_VERSION = 2
"""Raised only by a change that an older reader would misread. It ignores new keys. Only approximate draws need 2."""
_FORMAT = "slicstan fit"
_MANIFEST = "fit.json"
_HEADERS = {"columns": "headers", "fitted_rows": "fitted_headers"}
"""The fields that hold columns, each with the key that describes those."""
_PLAIN_FIELDS = [each.name for each in fields(Origin) if each.name not in ("inputs", *_HEADERS)]


def save(fit: FitData, path: PathLike) -> None:
    groups = {"outputs": fit._outputs, "statistics": fit._statistics, "inputs": fit._origin.inputs}
    version = FORMAT_VERSION if fit._origin.approximation else 1
    manifest: dict[str, Any] = {"format": _FORMAT, "format_version": version, "seed": fit.seed}
    for group, key in _HEADERS.items():
        columns = getattr(fit._origin, group)
        groups[group] = {str(number): column.values for number, column in enumerate(columns, 1)}
        manifest[key] = [[each.name, each.axis, each.labels, each.is_date] for each in columns]
    manifest |= {name: getattr(fit._origin, name) for name in _PLAIN_FIELDS}
    # Loading finds the problems again, apart from those of outputs or draws that were not kept.
    problems = fit._problems if fit._origin.kind in ("posterior", "prior") else fit._earlier_problems
    manifest |= {"problems": problems, **{group: list(arrays) for group, arrays in groups.items()}}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, indent=1))
        for group, arrays in groups.items():
            for name, values in arrays.items():
                with archive.open(f"{group}/{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, values, allow_pickle=False)


def load(path: PathLike) -> FitData:
    with opened(path) as file:
        content = file if path != "-" and os.path.isfile(path) else io.BytesIO(file.read())
        is_stan_csv = content.read(1) == b"#"
        try:
            with zipfile.ZipFile(content) as archive:
                # A member's checksum is compared only at its end, and a damaged array can seem to end sooner.
                if archive.testzip() is None:
                    return _restored(archive, path)
        except (SlicStanError, MemoryError):
            raise
        except Exception:  # The readers of zip, JSON and NumPy files fail in many ways, and list none.
            pass
    hint = "Stan CSV holds only draws. Save with another ending, such as `.fit`." * is_stan_csv
    raise SlicStanError(f"`{path}` is not a saved fit, or is damaged.", hint=hint)


def _restored(archive: zipfile.ZipFile, path: PathLike) -> FitData:
    def arrays(group: str) -> dict[str, Array]:
        found = {}
        for name in manifest[group]:
            with archive.open(f"{group}/{name}.npy") as member:
                found[name] = np.lib.format.read_array(member, allow_pickle=False)
        return found

    manifest = json.loads(archive.read(_MANIFEST))
    if manifest["format"] != _FORMAT:
        raise ValueError
    if manifest["format_version"] > FORMAT_VERSION:
        cause = f"`{path}` has format version {manifest['format_version']}, and this SlicStan reads {FORMAT_VERSION}."
        raise SlicStanError(cause, hint="Upgrade SlicStan.")
    plain = {name: manifest[name] for name in _PLAIN_FIELDS if name in manifest}
    for group, key in _HEADERS.items():
        kept = zip(manifest[key], arrays(group).values(), strict=True) if key in manifest else ()
        plain[group] = [
            Column(str(name), str(axis), values, [*labels], is_date) for (name, axis, labels, is_date), values in kept
        ]
    origin = Origin(inputs=arrays("inputs"), **plain)
    fit = FitData(arrays("outputs"), arrays("statistics"), int(manifest["seed"]), origin)
    draws = [*fit._outputs.values(), *fit._statistics.values()]
    is_whole = all(values.shape[:2] == (fit.chains, fit.draws) and values.dtype.kind in "biufc" for values in draws)
    if not is_whole or any(type(value) is not type(getattr(Origin(), name)) for name, value in plain.items()):
        raise ValueError
    fit._earlier_problems = list(map(str, manifest["problems"]))
    return fit
