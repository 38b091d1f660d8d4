"""From version 3 to version 4."""

from collections.abc import Callable

from torchem.core.plain import Plain

#: By the record's name. Each takes its keys of version 3, and gives those of version 4.
REWRITTEN: dict[str, Callable[[Plain], Plain]] = {
    # Rows that were dated far ahead, and had not been learned.
    "forecast.Series": lambda series: {key: series[key] for key in series.keys() - {"waiting"}},
    "forecast.Design": lambda design: design | {"has_profile": False, "joins_names": False},
}
