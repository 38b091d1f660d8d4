"""The manual's examples run, and its links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

from torchem.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: Marks an example that needs the `examples` extra and a pretrained model.
PRETRAINED = "import transformers"


def examples(page):
    """The Python blocks, and in the tutorial the commands too."""
    kinds = "python|sh" if page.name == "index.md" else "python"
    return re.findall(rf"^```({kinds})\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def run(page):
    """A page's examples share their names, as they do for a reader."""
    torch.manual_seed(0)
    names = {"__name__": "example"}
    for kind, code in examples(page):
        if kind == "sh":
            assert main(shlex.split(code)[1:]) == 0
        elif PRETRAINED not in code:
            exec(compile(code, page.name, "exec"), names)
    return names


@pytest.mark.parametrize("page", [*filter(examples, PAGES[1:])], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)


@pytest.mark.parametrize(
    "code",
    [code for page in PAGES for _, code in examples(page) if PRETRAINED in code],
    ids=["classes", "language"],
)
def test_the_lora_examples_run_where_their_models_are_cached(code, tmp_path):
    if not all(map(find_spec, ("transformers", "peft"))):
        pytest.skip("needs the examples extra")
    from huggingface_hub import try_to_load_from_cache

    name = re.search(r'NAME = "(.*)"', code)[1]
    files = "config.json", "model.safetensors", "tokenizer_config.json"
    if not all(isinstance(try_to_load_from_cache(name, file), str) for file in files):
        pytest.skip(f"{name} is not in the Hugging Face cache")
    # The hub reads this variable as it is imported, so the example needs a process of its own.
    offline = os.environ | {"HF_HUB_OFFLINE": "1"}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=offline, check=True)
    weights = Path(try_to_load_from_cache(name, "model.safetensors"))
    assert (tmp_path / "adapter.pt").stat().st_size < weights.stat().st_size / 3


def test_the_readme_example_finds_what_its_comment_says():
    model = run(PAGES[0])["model"]
    assert float(model.R.sqrt()) == pytest.approx(0.1, rel=0.2)
    assert model.trace_Q == 0


def test_links_lead_to_files_and_the_readme_lists_every_page():
    linked = {
        page: {
            (page.parent / target).resolve()
            for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
        }
        for page in PAGES
    }
    assert [path for paths in linked.values() for path in paths if not path.exists()] == []
    assert set(PAGES[1:]) <= linked[PAGES[0]]
