"""Format version 1 kept a run's table in `metadata`, and column names in each family's state."""

from torchem.core.plain import Plain, to_plain
from torchem.tables.frames import placeholders
from torchem.tables.schema import Schema


def with_schema(contents: Plain) -> Plain:
    """A file's contents, with any table moved to where version 2 has it."""
    metadata = dict(contents["metadata"])
    table = metadata.pop("table", None)
    if contents["version"] > 1 or not isinstance(table, dict) or "columns" not in table:
        return contents
    gaps, classes = metadata.pop("gaps", []), table["columns"]["classes"]
    schema = table["columns"] | {
        "classes": classes and (classes["labels"], classes["exclusive"]),
        "bookmark": table["bookmark"] and table["bookmark"] | {"gaps": gaps},
        "added_rows": table["added_rows"],
    }
    return contents | {"metadata": metadata, "state": contents["state"] | {"schema": schema}}


def named(x: list[str] | None, inputs: int, y: list[str] | None, outputs: int) -> Plain | None:
    """The schema of a model that was fitted on frames with these names, if on any."""
    schema = Schema(x or placeholders(inputs), y or placeholders(outputs, "y"))
    return to_plain(schema) if x or y else None
