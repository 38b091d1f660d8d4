"""Redraws the tutorial's pictures from a run of its own steps. Needs Chromium on the path."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from torchem.cli.main import main

DOCS = Path(__file__).resolve().parents[1] / "docs"
QUIET = "--headless --disable-gpu --disable-background-networking --no-first-run --hide-scrollbars"

if __name__ == "__main__":
    page = (DOCS / "index.md").read_text(encoding="utf-8")
    table, train, *_ = re.findall(r"^```\w+\n(.*?)^```", page, re.M | re.S)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        exec(table)
        assert main(shlex.split(train)[1:]) == 0
        for figure in re.findall(r"images/tutorial_(?!report)(\w+)\.png", page):
            shutil.copy(f"run1/figures/{figure}.png", DOCS / f"images/tutorial_{figure}.png")
        flags = [*QUIET.split(), f"--user-data-dir={scratch}/profile", "--window-size=1040,600"]
        flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        shot = f"--screenshot={DOCS / 'images/tutorial_report.png'}"
        subprocess.run(["chromium", *flags, shot, "run1/report.html"], check=True)
