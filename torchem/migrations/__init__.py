"""Every migration of saved files. They work on plain values, and know no model's classes."""

from typing import Any

from torchem.core.format import VERSION
from torchem.core.plain import Migration, Plain
from torchem.migrations import early, v3_committee, v3_forecast, v3_kronecker, v3_tables, v3_weights
from torchem.migrations.early import with_schema

__all__ = ["migration", "with_schema"]


def migration(state: Plain) -> tuple[Plain, Migration | None]:
    """A `state_dict` of any version in the present outline, and what its records still need."""
    if "version" not in state:
        return early.outline(state), _from_early
    return state, None if state["version"] == VERSION else _from_version_3


def _from_early(name: str, plain: Any, keys: list[str]) -> Plain:
    plain = _from_version_3(name, early.record(name, plain, keys), keys)
    # Those releases ignored any other key, and the conversions leave some behind.
    return {key: item for key, item in plain.items() if key in keys}


def _from_version_3(name: str, plain: Plain, keys: list[str]) -> Plain:
    for area in (v3_committee, v3_forecast, v3_kronecker, v3_tables, v3_weights):
        plain = area.REWRITTEN[name](plain) if name in area.REWRITTEN else plain
    return plain
