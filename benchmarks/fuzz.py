"""Feeds damaged tables to the reader: `python benchmarks/fuzz.py [SECONDS]`.

Each must be read, or refused with a message, and promptly.
"""

import io
import random
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import pandas as pd

from torchem.data.table import table
from torchem.errors import TorchemError

CELLS = """1 -2.5 1,234 1.234,5 (0.5) 0.5- 15% $1,502.40 5.4°C <0.5 １２ 1e400 nan - ? true north
North. 2WD =A1 [kg] $ 2024-01-31 31.01.70 1/2/24 Jan-81 31-Jan-70 198512 20240131 1659-01-31 18:00
0000-00-00 9999-12-31 2024-Q1 "a,b" " ² ½ ٣ ((1)) 1..2 --1""".split()  # noqa: SIM905
CELLS += ["", " ", "2023-10-28 14:00 CEST", "2024-01-31 18:00+09:00", "1 234,5 €", "9" * 400]


def sample(draw):
    width, rows = draw.randint(2, 4), draw.choice([2, 5, 30])
    kinds = [draw.sample(CELLS, draw.choice([1, 1, 1, 2, 3])) for _ in range(width - 1)]

    def cell(kind):
        text = draw.choice(kind if draw.random() < 0.98 else CELLS)
        return "".join(draw.choice("0123456789") if c in "35" else c for c in text)

    body = [[*map(cell, kinds), str(draw.random())] for _ in range(rows)]
    frame, file = pd.DataFrame(body, columns=[*"tab"[: width - 1], "y"]), io.BytesIO()
    form = draw.choice(["text"] * 8 + ["excel", "parquet"])
    if form == "text":
        text = frame.to_csv(index=False, sep=draw.choice(",;\t| "))
        file.write(text.encode(draw.choice(["utf-8", "utf-16", "cp1252"]), "replace"))
    else:
        getattr(frame, f"to_{form}")(file, index=False)
    raw = bytearray(file.getvalue())
    for _ in range(draw.choice([0, 0, 0, 1, 4])):
        at = draw.randrange(len(raw) + 1)
        raw[at : at + draw.randint(0, 3)] = draw.randbytes(draw.randint(0, 2))
    return bytes(raw)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    stop, outcomes, slowest = time.monotonic() + float([*sys.argv, 180][1]), Counter(), 0.0
    with tempfile.TemporaryDirectory() as folder:
        path, seed = Path(folder, "table"), 0
        while time.monotonic() < stop:
            draw, seed = random.Random(seed), seed + 1
            path.write_bytes(sample(draw))
            started = time.monotonic()
            try:
                table(str(path), "y", gaps=draw.random() < 0.5, time=draw.choice([None, "t"]))
                outcomes["read"] += 1
            except TorchemError:
                outcomes["refused"] += 1
            except Exception:
                failure = "".join(traceback.format_exc().splitlines(True)[-4:])
                outcomes[failure] += 1
                if outcomes[failure] == 1:
                    print(f"Seed {seed - 1}:", traceback.format_exc())
            slowest = max(slowest, time.monotonic() - started)
    print(f"{outcomes['read']:,} read and {outcomes['refused']:,} refused of {seed:,}.")
    print(f"The slowest took {slowest:.1f} s.")
    sys.exit(outcomes["read"] + outcomes["refused"] < seed)
