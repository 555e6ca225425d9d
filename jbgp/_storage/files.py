"""`jbgp.save` and `jbgp.load`."""

import os
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

from jbgp._base.pytree import read_only
from jbgp._data.arguments import instance, require_concrete
from jbgp._fitting.model import Model, read_model
from jbgp._record.fitted import Fitted
from jbgp._sampling.posterior import Posterior
from jbgp._storage.archive import NewerFormatError, read_archive, write_archive
from jbgp._storage.records import decode_model, decode_posterior, encode_model, encode_posterior

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    SyntaxError,
    ValueError,
    KeyError,
    TypeError,
    EOFError,
    RuntimeError,
    OSError,
)


def _read_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path is a {type(path).__name__}. Pass a string or a pathlib.Path.")
    return Path(path).expanduser()


def save(model: Model | Posterior, path: str | os.PathLike[str]) -> None:
    """Write a model or a posterior to one file at exactly `path`, atomically. A model's file holds its data."""
    if not isinstance(model, Posterior):
        instance("model", model, Model, "a model or a posterior first, then the path")
    require_concrete("save", model)
    target = _read_path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path={str(path)!r} is in a folder that does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise OSError(f"path={str(path)!r} is a folder or a device. Pass the name of a file.")
    record = encode_posterior(model) if isinstance(model, Posterior) else encode_model(read_model(model))
    write_archive(target, *record)


def load(path: str | os.PathLike[str]) -> Any:
    """Read the `Model` or `Posterior` that `save` wrote. No code in the file is run."""
    source = _read_path(path)
    if not source.is_file():
        raise FileNotFoundError(f"path={str(path)!r} is not a file. Pass a file written by jbgp.save.")
    try:
        header, arrays = read_archive(source)
        found = {"model": decode_model, "posterior": decode_posterior}[header["kind"]](header, arrays)
        return read_only(Model(found) if isinstance(found, Fitted) else found)
    except (NewerFormatError, PermissionError):
        raise
    except _DAMAGE as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{source} is not a jbgp file, or is truncated or damaged ({cause}). Copy it again, or write it "
            "anew with jbgp.save."
        ) from error
