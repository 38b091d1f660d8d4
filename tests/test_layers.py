import subprocess
import sys

from torchem.cli.main import main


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
