"""Several runs from one command. Those on Ray are in on_ray/."""

import json

import pandas as pd

from torchem.cli import papers
from torchem.cli.main import main


def test_a_sweep_ends_with_one_table_and_survives_a_failed_run(tmp_path, capsys):
    sweep = [
        "train",
        "-m",
        "dataset=simple_regression",
        "dataset.train_rows=30",
        "trainer.max_iter=2",
    ]
    sweep += ["network.hidden=0,[2,2]", f"output_dir={tmp_path}"]
    assert main(sweep) == 2
    table, said = pd.read_csv(tmp_path / "comparison.csv"), capsys.readouterr()
    assert "1 of the 2 runs failed" in said.err and "hidden must be" in table.error[0] in said.out
    assert (
        abs(table.test_rmse[1] - json.loads((tmp_path / "1/metrics.json").read_text())["test_rmse"])
        < 1e-12
    )
    assert main(sweep) == 2 and "not empty" in capsys.readouterr().err


def test_the_papers_figure_stands_beside_ours(tmp_path, capsys, monkeypatch):
    chosen = {name: papers._PAPER_FIGURES[name] for name in ("robot_arm", "tremor")}
    monkeypatch.setattr(papers, "_PAPER_FIGURES", chosen)
    assert main(["papers", "trainer.max_iter=1", f"output_dir={tmp_path}"]) == 0
    ours = json.loads((tmp_path / "robot_arm/metrics.json").read_text())["test_mse"]
    _, arm, tremor, _ = capsys.readouterr().out.splitlines()
    assert arm.split()[-2:] == ["0.0081", f"{ours:.4g}"] and "not run" in tremor
