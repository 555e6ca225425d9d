"""`jbgp.save` and `jbgp.load`."""

import os
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jbgp._base.arguments import choice, instance, require_concrete
from jbgp._base.pytree import read_only
from jbgp._model import Model, read_outputs
from jbgp._sampling.posterior import Posterior
from jbgp._storage.archive import NewerFormatError, as_stored, read_archive, write_archive
from jbgp._storage.records import decode_model, decode_posterior, encode_model, encode_posterior

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    SyntaxError,
    ValueError,
    LookupError,
    TypeError,
    EOFError,
    RuntimeError,
    OSError,
)


def _read_path(path: Any) -> Path:
    """Check the `path` argument."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path is a {type(path).__name__}. Pass a string or a pathlib.Path.")
    return Path(path).expanduser()


def _decode(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Model | Posterior:
    """Rebuild whichever kind of object the header names."""
    if choice("kind", header["kind"], ("model", "posterior")) == "model":
        return Model(decode_model(header, arrays))
    return decode_posterior(header, arrays)


def save(model: Model | Posterior, path: str | os.PathLike[str]) -> None:
    """Write a model or a posterior to one file at exactly `path`, atomically.

    A model's file holds its data. Whatever `load` would refuse is refused here, before any file is touched.
    """
    if not isinstance(model, Posterior):
        instance("model", model, Model, "a model or a posterior first, then the path")
    require_concrete("save", model)
    target = _read_path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path={str(path)!r} is in a folder that does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise OSError(f"path={str(path)!r} is a folder or a device. Pass the name of a file.")
    record = encode_posterior(model) if isinstance(model, Posterior) else encode_model(read_outputs(model)[0])
    header, arrays = as_stored(*record)
    try:
        _decode(header, arrays)
    except _DAMAGE as error:
        raise ValueError(
            f"model was not saved, because jbgp.load would refuse it ({error}). A fit that failed under jit or vmap "
            "can leave such a model: check model.converged, and fit again outside the transformation."
        ) from error
    write_archive(target, header, arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """Read the `Model` or `Posterior` that `save` wrote. No code in the file is run."""
    source = _read_path(path)
    if not source.is_file():
        raise FileNotFoundError(f"path={str(path)!r} is not a file. Pass a file written by jbgp.save.")
    try:
        return read_only(_decode(*read_archive(source)))
    except (NewerFormatError, PermissionError):
        raise
    except _DAMAGE as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{source} is not a jbgp file, or is truncated or damaged ({cause}). Copy it again, or write it "
            "anew with jbgp.save."
        ) from error
