"""Packages that only some features need."""

import importlib
from typing import Any


def require(package: str, feature: str) -> Any:
    """Import an optional package, or say how to get it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        root = package.split(".")[0]
        name = {"sklearn": "scikit-learn"}.get(root, root)
        raise ImportError(f"{feature} needs {name}, which is missing. Run: pip install {name}") from error
