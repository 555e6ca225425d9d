"""Models and posteriors as a JSON header and named arrays. The names are the format: keep them."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jbgp._base.arguments import choice, count, flag
from jbgp._data.cells import Cells
from jbgp._data.covariates import DIRECTIONS, covariate_directions
from jbgp._data.inputs import default_names
from jbgp._data.labels import Axis
from jbgp._data.scaling import Scaling
from jbgp._data.training import Labels, Training
from jbgp._effects.family import Family
from jbgp._effects.field import Field
from jbgp._effects.interface import Read
from jbgp._effects.over_inputs import stored_basis
from jbgp._effects.transient import Transient
from jbgp._iteration.approximation import Approximation
from jbgp._iteration.ensemble import Ensemble, Node
from jbgp._kernels.correlation import Kernel, Matern, PowerExponential
from jbgp._memory.context import Context
from jbgp._record.fitted import Fitted, Report
from jbgp._record.options import EFFECTS, Options
from jbgp._record.specification import Specification, in_company
from jbgp._response.observed import Responses, with_each_other
from jbgp._sampling.posterior import Draws, Posterior
from jbgp._storage.migration import in_newest_format

Record = tuple[dict[str, Any], dict[str, Any]]

# Each array's axes. A letter stands for one length throughout a file.
_RESPONSES = {"totals": "NRT", "trials": "NRT"}
_CELLS = {"totals": "TnC", "trials": "TnC", "past": "TnCL"}
_SCALING = {"center": "d", "width": "d"}
_LOGARITHMS = {"knee": "d"}
_COVARIATE_SCALING = {"center": "K", "width": "K"}
_TRAINING = {"inputs": "Nd", "site": "N", "sites": "nd"}
_SPREAD = {"spread": "s"}
_LABELS = {"rows": "Nb", "inputs": "db", "steps": "Tb", "step_texts": "Tw"}
_APPROXIMATION = {"weights": "Tr", "reduction": "Trr", "coupling": "Trk", "shared": "k", "root": "kk"}
_REPORT = dict.fromkeys(("converged", "iterations", "log_likelihood", "ridge", "left_out", "missed"), "")
_REPORT |= {"information": "pp", "held": "p"}
_MODE = {"alpha": "Tn", "eta": "TnC"}
_VARIATIONAL = {"eta_variance": "TnC"}
_ENSEMBLE = {"shares": "J", "widening": ""}
_NODE = {"weights": "Tr", "shared": "k", "beta_covariance": "mm"}
_POSTERIOR = {"p": "cjNT", "coef": "cjm", "acceptance": "cT", "shared_acceptance": "c", "ess": "NT", "rhat": "NT"}
_POSTERIOR |= {"_fingerprint": "f"}
_LATENT = {"transient": "cjTr", "shared": "cjk"}
_DECIDED = ("span", "steps", "levels", "covariates", "preset", "held", "output")
_KERNELS = {"power_exponential": PowerExponential, "matern": Matern}


_STORED_NAMES = {"totals": "successes", "past": "lags", "eta": "logit", "_fingerprint": "fingerprint"}
"""The names of arrays in a file, where they are not those of their attributes."""


def _stored_name(group: str, attribute: str) -> str:
    """Give the name in the file of one attribute of a record."""
    return f"{group}/{_STORED_NAMES.get(attribute, attribute)}"


def _collect(group: str, source: Any, axes: dict[str, str]) -> dict[str, Any]:
    """Gather the attributes of `source` that `axes` lists, under their names in the file."""
    return {_stored_name(group, name): getattr(source, name) for name in axes}


class _Reader:
    """Hands out a file's arrays, and checks that their shapes agree with each other."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self.arrays = arrays
        self.sizes = dict[str, int]()

    def expect(self, letter: str, size: int, what: str) -> None:
        """Record the length that a letter stands for, or refuse `what` if the letter already has another."""
        if self.sizes.setdefault(letter, size) != size:
            raise ValueError(f"{what} has a size of {size} where {self.sizes[letter]} is expected")

    def array(self, name: str, axes: Sequence[str]) -> np.ndarray:
        """Give one array, whose axes have these letters."""
        array = self.arrays[name]
        if array.ndim != len(axes) or np.isnan(array).any():
            raise ValueError(f"{name} has the wrong number of axes, or holds NaN")
        for letter, size in zip(axes, array.shape, strict=True):
            self.expect(letter, size, name)
        return array

    def group(self, group: str, axes: Mapping[str, Sequence[str]]) -> dict[str, Any]:
        """Give the arrays of one record, under the names of its attributes."""
        return {name: self.array(_stored_name(group, name), letters) for name, letters in axes.items()}

    def folder(self, prefix: str) -> "_Reader":
        """Give a reader of the arrays under this prefix, whose letters stand for the same lengths."""
        inner = _Reader(
            {name.removeprefix(prefix): array for name, array in self.arrays.items() if name.startswith(prefix)}
        )
        inner.sizes = self.sizes
        return inner

    def apart(self, group: str) -> Read:
        """Give a reader of one group whose letters, other than d, are its own."""
        return lambda name, axes: self.array(f"{group}/{name}", [a if a == "d" else f"{group}/{a}" for a in axes])


def _encode_kernel(kernel: Any) -> dict[str, Any]:
    """Describe a kernel by its family and its settings."""
    return {
        "family": next(name for name, kind in _KERNELS.items() if isinstance(kernel, kind)),
        **dataclasses.asdict(kernel),
    }


def _decode_kernel(entry: dict[str, Any]) -> Kernel:
    """Rebuild the kernel that `_encode_kernel` described."""
    return _KERNELS[entry["family"]](**{name: value for name, value in entry.items() if name != "family"})


def _encode_field(field: Field) -> Record:
    """Give the header's entries and the arrays of a field, with a group for each component."""
    series = {} if field.series_variance is None else {"series_variance": field.series_variance}
    groups = {"field": {"nugget": field.nugget, **series}, "transient": stored_basis(field.transient)}
    groups |= {name: effect.stored() for name, effect in zip(field.names, field.effects, strict=True)}
    arrays = {f"{group}/{name}": array for group, parts in groups.items() for name, array in parts.items()}
    process = field.transient.process
    header = {"kernel": _encode_kernel(process.kernel), "orthogonal_to": process.orthogonal_to}
    return header | {"level_counts": process.levels, "each_step": field.each_step}, arrays


def _decode_field(header: dict[str, Any], reader: _Reader) -> Field:
    """Rebuild a field. It has those effects whose groups are in the file."""
    settings = _decode_kernel(header["kernel"]), header["orthogonal_to"]
    names = tuple(name for name in EFFECTS if any(key.startswith(f"{name}/") for key in reader.arrays))
    levels = tuple(map(int, header["level_counts"]))
    projected = "transient/projection" in reader.arrays
    transient = Transient(*settings, levels=levels).load_basis(reader.apart("transient"), projected)
    reader.expect("d", len(levels or transient.process.theta), "level_counts")
    reader.expect("r", len(transient.anchors), "transient/anchors")
    effects = tuple(EFFECTS[name](*settings, levels=levels).load(reader.apart(name)) for name in names)
    series = reader.array("field/series_variance", "") if "field/series_variance" in reader.arrays else None
    each_step = choice("each_step", header["each_step"], ("gp", "nugget", "nothing"))
    return Field(transient, effects, reader.array("field/nugget", ""), series, names, each_step)


def _encode_ensemble(ensemble: Ensemble) -> dict[str, Any]:
    """Give the arrays of an ensemble, with a folder for each node."""
    arrays = _collect("ensemble", ensemble, _ENSEMBLE)
    for place, node in enumerate(ensemble.apart()):
        own = _encode_field(node.field)[1] | _collect("approximation", node, _NODE)
        own |= {f"values/{name}": value for name, value in node.values.items()}
        arrays |= {f"ensemble/{place}/{name}": array for name, array in own.items()}
    return arrays


def _decode_ensemble(
    header: dict[str, Any], reader: _Reader, field: Field, parameters: Mapping[str, Sequence[str]]
) -> Ensemble:
    """Rebuild an ensemble. Each node must have the parts of the model's own `field`, in the same shapes."""
    rule = reader.group("ensemble", _ENSEMBLE)
    nodes = []
    if not (np.all(rule["shares"] >= 0) and np.isclose(rule["shares"].sum(), 1) and 0 < rule["widening"] < np.inf):
        raise ValueError("its ensemble's shares or widening are out of range")
    for place in range(len(rule["shares"])):
        own = reader.folder(f"ensemble/{place}/")
        found = _decode_field(header, own)
        if len({jax.tree.structure(found), jax.tree.structure(field)}) > 1:
            raise ValueError("a node of its ensemble has other parts than the model")
        nodes.append(Node(own.group("values", parameters), found, **own.group("approximation", _NODE)))
    return Ensemble.of(nodes, **rule).with_float32_forms()


def _each_held(convert: Callable[[Any], Any], fixed: Iterable[Any]) -> tuple[tuple[str, Any], ...]:
    """Convert every held value, since JSON has no infinity and no tuples."""
    return tuple((name, tuple(map(convert, v)) if isinstance(v, list | tuple) else convert(v)) for name, v in fixed)


def _encode_specification(spec: Specification) -> dict[str, Any]:
    """Give the options and what the data decided, side by side. The kernel is stored with the field."""
    entries = vars(spec.options) | {name: getattr(spec, name) for name in _DECIDED} | vars(spec.response)
    for name in ("fixed", "held"):
        entries[name] = _each_held(lambda value: "inf" if value == np.inf else value, entries[name])
    entries["extents"] = spec.context.extents
    return {name: value for name, value in entries.items() if name not in ("kernel", *spec.response.by_cell)}


def encode_model(fitted: Fitted) -> Record:
    """Give the header and the arrays of a model. Each output after the first has a header and a folder of its own."""
    header, arrays = _encode_output(fitted)
    companions = [_encode_output(other) for other in fitted.companions]
    for place, (_, own) in enumerate(companions, 1):
        arrays |= {f"outputs/{place}/{name}": array for name, array in own.items()}
    return header | {"companions": [own for own, _ in companions]}, arrays


def _encode_output(fitted: Fitted) -> Record:
    """Give the header and the arrays of one output's fit."""
    training = fitted.training
    header, arrays = _encode_field(fitted.approximation.field)
    if training.terms.covariates:
        arrays |= {"covariates/values": training.covariates}
        arrays |= _collect("covariates", training.scaling.covariates, _COVARIATE_SCALING)
    arrays |= {} if training.scaling.knee is None else _collect("scaling", training.scaling, _LOGARITHMS)
    arrays |= {} if training.spread is None else _collect("training", training, _SPREAD)
    arrays |= {f"shape/{name}": value for name, value in (training.shape or {}).items()}
    arrays |= {} if fitted.ensemble is None else _encode_ensemble(fitted.ensemble)
    arrays |= {} if fitted.eta_variance is None else _collect("mode", fitted, _VARIATIONAL)
    arrays |= {f"parameters/{name}": value for name, value in fitted.parameters.items()}
    for group, source, axes in (
        ("training", training, _TRAINING),
        ("responses", training.responses, _RESPONSES),
        ("cells", training.cells, _CELLS),
        ("scaling", training.scaling, _SCALING),
        ("labels", training.labels, _LABELS),
        ("approximation", fitted.approximation, _APPROXIMATION),
        ("report", fitted.report, _REPORT),
        ("mode", fitted, _MODE),
    ):
        arrays |= _collect(group, source, axes)
    header |= {
        "kind": "model",
        "options": _encode_specification(fitted.spec),
        "column_names": training.column_names,
        "covariate_directions": training.covariate_directions,
        "box_given": training.box_given,
    }
    return header, arrays


def _decode_specification(header: dict[str, Any]) -> Specification:
    """Rebuild what `_encode_specification` described. Any entry that an older file lacks has its default."""
    defaults = {"span": (0, 1), "steps": 0, "levels": (), "covariates": (), "preset": False, "held": ()}
    defaults |= {"output": None, "extents": ()}
    saved = defaults | header["options"]
    for name in ("fixed", "held"):
        saved[name] = _each_held(lambda value: None if value is None else float(value), saved[name])
    saved["effects"] = tuple(choice("effects", name, list(EFFECTS)) for name in saved["effects"])
    asked = {name: saved[name] for name in vars(Options()) if name in saved}
    options = Options(**asked, kernel=_decode_kernel(header["kernel"]))
    bare = options.bare_response()
    return Specification(
        options,
        response=dataclasses.replace(bare, **{name: saved[name] for name in vars(bare) if name in saved}),
        span=tuple(map(float, saved["span"])),
        steps=count("steps", saved["steps"], 0),
        levels=tuple(tuple(map(str, own)) for own in saved["levels"]),
        covariates=tuple(map(str, saved["covariates"])),
        preset=flag("preset", saved["preset"]),
        held=saved["held"],
        output=None if saved["output"] is None else str(saved["output"]),
        context=Context(extents=tuple((float(low), float(high)) for low, high in saved["extents"])),
    )


def _decode_labels(reader: _Reader, inputs: np.ndarray, responses: Responses) -> Labels:
    """Rebuild the labels. Older files lack the steps' texts, or every label, and what they lack is blank."""
    blank = Labels.of((Axis(),) * 3, inputs, responses)
    reader.expect("b", blank.rows.shape[1], "a label's digest")
    reader.expect("w", blank.step_texts.shape[1], "a step's text")
    present = {name: axes for name, axes in _LABELS.items() if f"labels/{name}" in reader.arrays}
    return dataclasses.replace(blank, **reader.group("labels", present))


def _with_meanings(training: Training, header: dict[str, Any]) -> Training:
    """Add how the covariates and the box were given. Before version 3 that must be told from the data."""
    if header["version"] >= 3:
        directions = tuple(choice("covariate_directions", own, DIRECTIONS) for own in header["covariate_directions"])
        box_given = tuple(map(bool, header["box_given"]))
    else:
        directions = covariate_directions(training.covariates)
        # The limits of a box that the user did not set are values that some runs have.
        distances = np.abs(training.scaling(training.inputs)[..., None] - np.array([-0.5, 0.5])).min(axis=0)
        box_given = tuple(np.any(distances > 1e-9, axis=1).tolist())
    if (len(directions), len(box_given)) != (len(training.terms.covariates), len(training.names)):
        raise ValueError("its header disagrees with its arrays")
    return dataclasses.replace(training, covariate_directions=directions, box_given=box_given)


def _decode_training(
    header: dict[str, Any], reader: _Reader, spec: Specification, responses: Responses, coefficients: int
) -> Training:
    """Rebuild the training data of a model with so many coefficients."""
    runs = reader.group("training", _TRAINING)
    cells = Cells(**reader.group("cells", _CELLS))
    has_logarithms = "scaling/knee" in reader.arrays
    scaling = Scaling(**reader.group("scaling", _SCALING | _LOGARITHMS if has_logarithms else _SCALING))
    covariates = np.zeros((*responses.seen.shape, 0))
    if spec.covariates:
        reader.expect("K", len(spec.covariates), "the list of covariates")
        covariates = reader.array("covariates/values", "NTK")
        scaling = dataclasses.replace(scaling, covariates=Scaling(**reader.group("covariates", _COVARIATE_SCALING)))
    sizes = reader.sizes
    if min(sizes[letter] for letter in "NRTnCdr") == 0 or not np.isin(runs["site"], np.arange(sizes["n"])).all():
        raise ValueError("its training data are empty or inconsistent")

    # A damaged header could ask for endless terms, so their number is checked before they are listed.
    options = spec.options
    lag_terms = options.ar_order + options.interaction_order * sizes["d"]
    droppable = len(options.drop) * max(map(len, spec.levels), default=1)
    if not spec.memory.past_is_constant and lag_terms > coefficients + droppable:
        raise ValueError("its lag orders exceed its coefficients")
    names = None if header["column_names"] is None else tuple(map(str, header["column_names"]))
    reader.expect("d", len(names or scaling.width), "column_names")
    training = Training(
        **runs,
        responses=responses,
        covariates=covariates,
        cells=cells,
        scaling=scaling,
        labels=_decode_labels(reader, runs["inputs"], responses),
        terms=spec.terms(names or default_names(sizes["d"])),
        column_names=names,
    )
    if training.terms.spread is not None:
        first_cell = training.terms.spread.features(training.sites[0], np.zeros(()), cells.past[0, 0, 0])
        reader.expect("s", len(first_cell), "the list of the spread's features")
        shape = reader.group("shape", {name: "s" for name in spec.response.by_cell if f"shape/{name}" in reader.arrays})
        training = dataclasses.replace(training, **reader.group("training", _SPREAD), shape=shape or None)
    return _with_meanings(training, header)


def _has_parts_of(field: Field, family: Family) -> bool:
    """Say whether a field is made of just the components that the options ask for."""
    return (
        field.names == family.names
        and field.each_step == family.transient.each_step
        and field.transient.process.levels == family.transient.levels
        and (field.series_variance is None) == (family.series is None)
    )


def decode_model(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Fitted:
    """Rebuild a model from a file of any version, and check that its parts agree."""
    header, arrays = in_newest_format(header, arrays)
    headers = [header, *(own | {"version": header["version"]} for own in header.get("companions", ()))]
    readers = [_Reader(arrays), *(_Reader(arrays).folder(f"outputs/{place}/") for place in range(1, len(headers)))]
    specs = in_company([_decode_specification(own) for own in headers])
    series = with_each_other([Responses(**reader.group("responses", _RESPONSES)) for reader in readers])
    if len({own.trials.shape for own in series}) > 1:
        raise ValueError("its outputs differ in shape")
    return Fitted.together(list(map(_decode_output, headers, readers, specs, series)))


def _decode_output(header: dict[str, Any], reader: _Reader, spec: Specification, responses: Responses) -> Fitted:
    """Rebuild one output's fit."""
    field = _decode_field(header, reader)
    approximation = Approximation(field, **reader.group("approximation", _APPROXIMATION))
    training = _decode_training(header, reader, spec, responses, len(approximation.beta))
    reader.expect("k", field.rank + len(training.terms.pairs), "the list of terms")
    reader.expect("m", len(training.terms.pairs), "the list of terms")
    if training.memory.size > reader.sizes["L"] or not _has_parts_of(field, spec.family):
        raise ValueError("its options disagree with its arrays")

    # A parameter that is a vector has one axis, which is named after it.
    lengths = spec.family.sizes(reader.sizes["d"])
    reader.expect("p", sum(size or 1 for size in lengths.values()), "the list of parameters")
    reader.sizes |= {name: size for name, size in lengths.items() if size}
    parameters = {name: [name] if size else [] for name, size in lengths.items()}
    return Fitted(
        training=training,
        parameters=reader.group("parameters", parameters),
        approximation=approximation.with_float32_forms(),
        **reader.group("mode", _MODE | _VARIATIONAL if spec.family.variational else _MODE),
        report=Report(**reader.group("report", _REPORT)),
        spec=spec,
        ensemble=_decode_ensemble(header, reader, field, parameters) if "ensemble/shares" in reader.arrays else None,
    )


def encode_posterior(posterior: Posterior) -> Record:
    """Give the header and the arrays of a posterior."""
    latent = posterior._latent
    header, arrays = _encode_field(latent.field)
    arrays |= _collect("draws", posterior, _POSTERIOR) | _collect("draws", latent, _LATENT)
    return header | {"kind": "posterior", "sampler": posterior.sampler}, arrays


def decode_posterior(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Posterior:
    """Rebuild a posterior from a file of any version."""
    header, arrays = in_newest_format(header, arrays)
    reader = _Reader(arrays)
    latent = Draws(_decode_field(header, reader).with_float32_forms(), **reader.group("draws", _LATENT))
    return Posterior(**reader.group("draws", _POSTERIOR), _latent=latent, sampler=str(header["sampler"]))
