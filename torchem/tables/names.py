"""Names as people type them."""

import difflib
import unicodedata
from collections.abc import Iterable


def tidy(name: str) -> str:
    """One spelling for names that look the same."""
    return unicodedata.normalize("NFC", " ".join(name.split()))


def folded(name: str) -> str:
    # Our own CSV files put a quote before a name that looks like a formula.
    return tidy(name).lstrip("'#").casefold().replace(" ", "").replace("_", "")


def loosely(name: str, among: Iterable[str]) -> str | None:
    """The name itself, or else the only one that differs from it just in case and spaces."""
    names = list(among)
    if tidy(name) in names:
        return tidy(name)
    alike = [one for one in names if folded(one) == folded(name)]
    return alike[0] if len(alike) == 1 else None


def nearest(name: str, among: Iterable[str]) -> str:
    """A sentence to end a message with, if any names are near."""
    names = list(among)
    close = difflib.get_close_matches(folded(name), set(map(folded, names)), n=3)
    found = [repr(one) for key in close for one in names if folded(one) == key]
    return f" Did you mean {' or '.join(found)}?" if found else ""
