"""The container: an uncompressed zip of one JSON header and NumPy arrays, with no pickle."""

import functools
import json
import math
import os
import stat
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 4
_HEADER = "jbgp.json"
_DTYPES = {"f": "<f8", "i": "<i8", "u": "|u1", "b": "|b1"}


class NewerFormatError(ValueError):
    """The file is sound, but a later release wrote it."""


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    """Give a new file the owner and rights of the old.

    If the group cannot be kept, its rights do not pass to another.
    """
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        try:
            os.chown(path, old.st_uid if os.geteuid() == 0 else -1, old.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG if path.stat().st_gid != old.st_gid else mode
    path.chmod(mode)


def as_stored(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Convert a header and arrays to exactly what `read_archive` will give back once they are written."""
    text = json.dumps({"format": "jbgp", "version": VERSION, **header})
    converted = {name: np.asarray(value, _DTYPES[np.asarray(value).dtype.kind]) for name, value in arrays.items()}
    return json.loads(text), converted


def write_archive(path: Path, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Write the result of `as_stored` beside `path` and rename, so a reader finds the old file or the whole new one."""
    scratch = path.with_name(f".jbgp-{uuid.uuid4().hex}.part")
    old = path.stat() if path.exists() else None
    try:
        # A file that replaces another is private until it has that one's permissions.
        with open(scratch, "xb", opener=functools.partial(os.open, mode=0o600 if old else 0o666)) as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
                for name, array in arrays.items():
                    with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if old:
            _copy_permissions(old, scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _read_array(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> np.ndarray:
    """Read one array of numbers, after checking that its declared shape is the size that it has."""
    with archive.open(info) as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"{info.filename} has an unknown array format")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.str not in _DTYPES.values():
            raise ValueError(f"{info.filename} holds {dtype}, not numbers")
        if math.prod(shape) * dtype.itemsize != info.file_size - member.tell() or max(shape, default=0) > 2**31:
            raise ValueError(f"{info.filename} declares shape {shape}, but holds {info.file_size} bytes")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Read the header and the arrays.

    Nothing is allocated for a size until the file is known to hold that many bytes.
    """
    with zipfile.ZipFile(path) as archive:
        members = {info.filename: info for info in archive.infolist()}
        if _HEADER not in members or members[_HEADER].file_size > path.stat().st_size:
            raise ValueError("it has no jbgp header")
        header_info = members.pop(_HEADER)
        with archive.open(header_info) as member:
            header = json.loads(member.read(header_info.file_size))
        if header["format"] != "jbgp" or header["version"] < 1:
            raise ValueError("its header is not jbgp's")
        if header["version"] > VERSION:
            raise NewerFormatError(
                f"{path} has format version {header['version']}, and this jbgp reads up to version {VERSION}. "
                "It was saved by a newer release: upgrade jbgp."
            )
        if sum(info.file_size for info in members.values()) > path.stat().st_size:
            raise ValueError("it declares more data than it holds")
        return header, {name.removesuffix(".npy"): _read_array(archive, info) for name, info in members.items()}
