import ast
import subprocess
import sys
from pathlib import Path

import torchem
from torchem.cli.main import main

PACKAGE = Path(torchem.__file__).parent
RANK = {"errors": 0, "inference": 1, "models": 2, "networks": 2, "training": 3, "data": 3}
RANK |= {"reporting": 4, "sklearn": 4, "cli": 5}
LOWEST_USER = {"pytorch_lightning": 3, "lightning_fabric": 3, "matplotlib": 4, "hydra": 5}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_except_for_fit():
    upward = set()
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(path):
            top, second, *_ = [*name.split("."), ""]
            rank = RANK.get(second, 0) if top == "torchem" else LOWEST_USER.get(top, 0)
            if rank > RANK[layer]:
                upward.add((layer, name))
    assert upward == {("models", "torchem.training.fit.fit")}


def test_loading_and_predicting_import_neither_lightning_nor_hydra(tmp_path):
    assert main(["train", "trainer.max_iter=1", f"output_dir={tmp_path}"]) == 0
    script = """
import sys, torch, torchem
from torchem.cli.main import main
assert torchem.load("model.pt").predict(torch.ones(3, 2)).mean.shape == (3, 2)
assert main(["predict", "model=.", "data=predictions.csv"]) == 0
assert not {"pytorch_lightning", "lightning_fabric", "hydra"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
