"""Models and posteriors as a JSON header and named arrays. The names are the format: keep them."""

import dataclasses
from typing import Any

import numpy as np

from jbgp._data.cells import Cells
from jbgp._data.inputs import default_names
from jbgp._data.labels import Axis
from jbgp._data.responses import Responses
from jbgp._data.terms import Scaling
from jbgp._data.training import Labels, Training
from jbgp._fitting.approximation import Approximation
from jbgp._fitting.model import Model, Report
from jbgp._fitting.options import Options
from jbgp._fitting.single_precision import turned_field, with_turned_forms
from jbgp._kernels.correlation import Kernel, Matern, PowerExponential
from jbgp._kernels.process import Basis, Process
from jbgp._sampling.posterior import Posterior
from jbgp._solvers.prior import Field

Record = tuple[dict[str, Any], dict[str, Any]]

# Each array's axes. A letter stands for one length throughout a file.
_RESPONSES = {"successes": "NRT", "trials": "NRT"}
_CELLS = {"successes": "TnC", "trials": "TnC", "lags": "TnCL"}
_SCALING = {"center": "d", "width": "d"}
_TRAINING = {"inputs": "Nd", "site": "N", "sites": "nd"}
_LABELS = {"rows": "Nb", "inputs": "db", "steps": "Tb"}
_APPROXIMATION = {"weights": "Tr", "reduction": "Trr", "coupling": "Trk", "shared": "k", "root": "kk"}
_REPORT = dict.fromkeys(("converged", "iterations", "log_likelihood", "ridge", "left_out"), "")
_REPORT |= {"information": "pp", "held": "p"}
_MODE = {"_alpha": "Tn", "_logit": "TnC"}
_POSTERIOR = {"p": "cjNT", "coef": "cjm", "acceptance": "cT", "shared_acceptance": "c", "ess": "NT", "rhat": "NT"}
_POSTERIOR |= {"_transient": "cjTr", "_shared": "cjk", "_fingerprint": "f"}
_PROCESS = {"variance": "", "theta": "d"}
_KERNELS = {"power_exponential": PowerExponential, "matern": Matern}


def _collect(group: str, source: Any, axes: dict[str, str]) -> dict[str, Any]:
    return {f"{group}/{name.lstrip('_')}": getattr(source, name) for name in axes}


class _Reader:
    """Hands out arrays, checking that their shapes agree with each other."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self.arrays, self.sizes = arrays, dict[str, int]()

    def expect(self, letter: str, size: int, what: str) -> None:
        if self.sizes.setdefault(letter, size) != size:
            raise ValueError(f"{what} has a size of {size} where {self.sizes[letter]} is expected")

    def array(self, name: str, axes: str) -> np.ndarray:
        array = self.arrays[name]
        if array.ndim != len(axes) or np.isnan(array).any():
            raise ValueError(f"{name} has the wrong number of axes, or holds NaN")
        for letter, size in zip(axes, array.shape, strict=True):
            self.expect(letter, size, name)
        return array

    def group(self, group: str, axes: dict[str, str]) -> dict[str, Any]:
        return {name: self.array(f"{group}/{name.lstrip('_')}", letters) for name, letters in axes.items()}


def _encode_kernel(kernel: Any) -> dict[str, Any]:
    return {
        "family": next(name for name, kind in _KERNELS.items() if isinstance(kernel, kind)),
        **dataclasses.asdict(kernel),
    }


def _decode_kernel(entry: dict[str, Any]) -> Kernel:
    return _KERNELS[entry["family"]](**{name: value for name, value in entry.items() if name != "family"})


def _encode_field(field: Field) -> Record:
    process, arrays = field.transient.process, {"field/nugget": field.nugget}
    for name, basis in (("transient", field.transient), ("persistent", field.persistent)):
        if basis is not None:
            arrays |= _collect(name, basis.process, _PROCESS) | {f"{name}/anchors": basis.anchors}
            arrays |= {} if basis.projection is None else {f"{name}/projection": basis.projection}
    return {"kernel": _encode_kernel(process.kernel), "orthogonal_to": process.orthogonal_to}, arrays


def _decode_field(header: dict[str, Any], reader: _Reader) -> Field:
    def basis(name: str, size: str) -> Basis:
        kernel = _decode_kernel(header["kernel"])
        process = Process(**reader.group(name, _PROCESS), kernel=kernel, orthogonal_to=header["orthogonal_to"])
        projected = name == "persistent" or f"{name}/projection" in reader.arrays
        projection = reader.array(f"{name}/projection", 2 * size) if projected else None
        return Basis(process, reader.array(f"{name}/anchors", size + "d"), projection)

    persistent = basis("persistent", "z") if "persistent/anchors" in reader.arrays else None
    return Field(basis("transient", "r"), persistent, reader.array("field/nugget", ""))


def encode_model(model: Model) -> Record:
    training = model._training
    header, arrays = _encode_field(model._approximation.field)
    options = {name: value for name, value in vars(model._options).items() if name != "kernel"}
    arrays |= {f"parameters/{name}": value for name, value in model._parameters.items()}
    for group, source, axes in (
        ("training", training, _TRAINING),
        ("responses", training.responses, _RESPONSES),
        ("cells", training.cells, _CELLS),
        ("scaling", training.scaling, _SCALING),
        ("labels", training.labels, _LABELS),
        ("approximation", model._approximation, _APPROXIMATION),
        ("report", model._report, _REPORT),
        ("mode", model, _MODE),
    ):
        arrays |= _collect(group, source, axes)
    return header | {"kind": "model", "options": options, "column_names": training.column_names}, arrays


def decode_model(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Model:
    reader, saved = _Reader(arrays), header["options"]
    fixed = tuple((name, tuple(value) if isinstance(value, list) else value) for name, value in saved["fixed"])
    options = Options(**saved | {"fixed": fixed, "kernel": _decode_kernel(header["kernel"])})
    basics, responses = (reader.group("training", _TRAINING), Responses(**reader.group("responses", _RESPONSES)))
    cells, scaling = Cells(**reader.group("cells", _CELLS)), Scaling(**reader.group("scaling", _SCALING))
    approximation = Approximation(_decode_field(header, reader), **reader.group("approximation", _APPROXIMATION))
    sizes, coefficients = reader.sizes, len(approximation.beta)
    if min(sizes[letter] for letter in "NRTnCdr") == 0 or not np.isin(basics["site"], np.arange(sizes["n"])).all():
        raise ValueError("its training data are empty or inconsistent")
    if options.ar_order + options.interaction_order * sizes["d"] > coefficients + len(options.drop):
        raise ValueError("its lag orders exceed its coefficients")
    names = None if header["column_names"] is None else tuple(map(str, header["column_names"]))
    reader.expect("d", len(names or scaling.width), "column_names")
    terms = options.terms(names or default_names(sizes["d"]))
    reader.expect("k", approximation.persistent_rank + len(terms.pairs), "the list of terms")
    if terms.order > sizes["L"] or options.persistent != (approximation.persistent_rank > 0):
        raise ValueError("its options disagree with its arrays")
    lengths = options.family.sizes(sizes["d"])
    reader.expect("p", sum(size or 1 for size in lengths.values()), "the list of parameters")
    labels = Labels.of((Axis(),) * 3, basics["inputs"], responses)
    reader.expect("b", labels.rows.shape[1], "a label's digest")
    labels = Labels(**reader.group("labels", _LABELS)) if "labels/rows" in arrays else labels
    basics |= {"responses": responses, "cells": cells, "scaling": scaling, "labels": labels}
    return Model(
        Training(**basics, terms=terms, column_names=names),
        reader.group("parameters", {name: "d" if size else "" for name, size in lengths.items()}),
        with_turned_forms(approximation),
        **reader.group("mode", _MODE),
        _report=Report(**reader.group("report", _REPORT)),
        _options=options,
    )


def encode_posterior(posterior: Posterior) -> Record:
    header, arrays = _encode_field(posterior._field)
    return header | {"kind": "posterior", "sampler": posterior.sampler}, arrays | _collect(
        "draws", posterior, _POSTERIOR
    )


def decode_posterior(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Posterior:
    reader = _Reader(arrays)
    draws = reader.group("draws", _POSTERIOR)
    return Posterior(**draws, _field=turned_field(_decode_field(header, reader)), sampler=str(header["sampler"]))
