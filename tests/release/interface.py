"""The public interface as plain data, and the ways in which a later one could break it."""

import dataclasses
import importlib
import inspect
import re
import subprocess
import sys

MODULES = ("jbgp", "jbgp.design", "jbgp.plots", "jbgp.simulators", "jbgp.sklearn")


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _members(name, kind):
    """What the class itself offers: bases, fields, properties and methods. Only jbgp makes its results."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("jbgp")]
    found = {f"{name} is a {base.__name__}": None for base in kind.__mro__[1:] if issubclass(base, Warning)}
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found |= {f"{name}.{field}": None for field in fields if not field.startswith("_")}
    if hasattr(kind, "_fields"):
        found[f"{name} unpacks as {', '.join(kind._fields)}"] = None
    for label in {label for base in own for label in vars(base) if not label.startswith(("_", "set_"))}:
        member = getattr(kind, label)
        found[f"{name}.{label}"] = _parameters(member) if inspect.isfunction(member) else None
    if kind.__name__ in ("GPClassifier", "Matern", "MetropolisWithinGibbs", "PowerExponential", "Table"):
        found[name] = _parameters(kind)
    return found


def describe():
    """Each public name, with its parameters as [name, kind, default] if it is called."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for label in module.__all__:
            name, member = f"{module.__name__}.{label}", getattr(module, label)
            found[name] = _parameters(member) if inspect.isfunction(member) else None
            if inspect.isclass(member):
                found |= _members(name, member)
    usage = subprocess.run([sys.executable, "-m", "jbgp", "--help"], capture_output=True, text=True, check=True).stdout
    return dict(sorted((found | {f"python -m jbgp {flag}": None for flag in re.findall(r"--\w+", usage)}).items()))


def breaks(released, current):
    """Sentences on each change that could stop a program written against `released`."""
    found = [f"{name} is gone" for name in released if name not in current]
    for name in released.keys() & current.keys():
        if (old := released[name]) is None:
            continue
        new = current[name] or []
        positional = [[p for p in parameters if p[1] != "KEYWORD_ONLY"] for parameters in (old, new)]
        if positional[0] != positional[1]:
            found.append(f"{name} changed its positional parameters")
        found += [f"{name} lost or changed {p[0]}" for p in old if p not in new]
        found += [f"{name} now requires {p[0]}" for p in new if p not in old and p[2] is None]
    return found
