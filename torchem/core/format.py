"""The format of model files. A record's keys are its field names, and a test pins them.

To change one, raise `VERSION` if it has been released, and add the step to `migrations/`.
"""

from collections.abc import Collection, Iterable

from torchem.errors import TorchemError, listed

VERSION = 4
FILE_KEYS = (
    *("format", "version", "family", "subclass", "settings"),
    *("network", "likelihood", "state", "metadata", "tol"),
)


def record_name(kind: type) -> str | None:
    """By the top folder and the class, such as "weights.State". None for a plugin's class."""
    package, _, module = kind.__module__.partition(".")
    return f"{module.partition('.')[0]}.{kind.__name__}" if package == "torchem" else None


def check_keys(record: str, keys: Iterable[str], known: Collection[str]) -> None:
    """Refuse a key that the format does not have: without it, the model would predict otherwise."""
    if unknown := [key for key in keys if key not in known]:
        raise TorchemError(
            f"The saved model has the unknown entry {listed(unknown)} in its {record}. The file is "
            "damaged, or comes from another version of torchem."
        )
