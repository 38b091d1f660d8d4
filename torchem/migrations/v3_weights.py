"""From version 3 to version 4."""

from collections.abc import Callable

from torchem.core.plain import Plain

#: By the record's name. Each takes its keys of version 3, and gives those of version 4.
REWRITTEN: dict[str, Callable[[Plain], Plain]] = {}
