"""Numbers as people type them: 15%, $1,502.40, (2.86), 2.86- and 5.4 °C."""

import re
import unicodedata
from typing import NamedTuple

_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₩₽₪₺₫]|USD|EUR|GBP|CHF|JPY)"
_TYPED = re.compile(
    rf"(?P<open>\(?)(?P<sign>[-+−–]?) ?(?P<before>{_CURRENCY}?) ?(?P<inner>[-+−(]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,'’]|[ ](?=\d{3}))*(?:[eE][-+−]?\d+)?)(?P<early>[-)]?) ?"
    r"(?P<after>(?:[%‰°$€£¥₹₩₽₪₺₫]|[^\W\d_])(?:[°/·]|[^\W\d_]|(?<=[^\W\d_])[23](?!\d)){0,9})?"
    r"(?P<close>[-)]?)"
)


class Typed(NamedTuple):
    #: With their decimal and thousands marks.
    digits: str
    negative: bool
    unit: str

    @classmethod
    def of(cls, cell: str) -> "Typed | None":
        # Accountants write a dash for nothing.
        cell = re.sub(rf"^({_CURRENCY}) *[-–]$|^[-–] *({_CURRENCY})$", r"\1\g<2>0", cell)
        if len(cell) > 60 or not (found := _TYPED.fullmatch(unicodedata.normalize("NFKC", cell))):
            return None
        signs = "".join(found[name] for name in ("open", "sign", "inner", "early", "close"))
        if signs not in ("", "+", "-", "−", "–", "()") or (found["before"] and found["after"]):
            return None
        return cls(found["digits"], signs not in ("", "+"), found["before"] or found["after"] or "")

    @property
    def is_worded(self) -> bool:
        """As 4WD is, which may as well name a category."""
        return any(map(str.isalpha, self.unit)) and not re.fullmatch(_CURRENCY, self.unit)

    def spelt(self, digits: str) -> str:
        return f"{'-' * self.negative}{digits} {self.unit}".strip()
