"""Bring the header and the arrays of an older file to the newest format."""

from typing import Any

import numpy as np

_OF_EFFECTS = {"persistent": "persistent", "evolving": "evolving", "history": "history"}
_OF_EFFECTS |= {"evolving_counts": "evolving", "history_counts": "history"}
"""The effect that each flag of versions 1 to 3 asked for."""


def _options_before_4(saved: dict[str, Any]) -> dict[str, Any]:
    """Those files have a flag for each effect, and list apart the terms that a variance of 0 `removed`."""
    removed = saved.get("removed", [])
    effects = [name for stored, name in _OF_EFFECTS.items() if saved.get(stored)]
    if "persistent_variance" in removed:
        effects = ["history" if saved.get("memory") == "history" else "evolving"]
    return saved | {
        "effects": effects,
        "series_effect": saved.get("series_effect", False) or "series_variance" in removed,
        "fixed": [held for held in saved["fixed"] if held[0] != saved.get("restrained")] + [[n, 0] for n in removed],
        "held": [held for held in saved["fixed"] if held[0] == saved.get("restrained")],
        "span": saved.get("count_range", (0, 1)),
    }


def in_newest_format(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Migrate a model or a posterior. The header keeps its version, since some meanings must be told from the data."""
    if header["version"] < 2:
        header = header | {"level_counts": (), "each_step": "gp"}
        arrays = arrays | {"report/missed": np.zeros(())}
    if header["version"] < 4:
        header = header | {"options": _options_before_4(header["options"])} if "options" in header else header
        for group in ("evolving_counts/", "history_counts/"):
            arrays = {name.replace(group, "history/"): array for name, array in arrays.items()}
    return header, arrays
