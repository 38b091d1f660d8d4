"""Kills, full disks, rival commands and foreign files, as the command line meets them."""

import importlib.util
import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchem
from torchem.cli.main import main
from torchem.cli.run_folder import locked

resource = pytest.importorskip("resource", reason="needs POSIX")
pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*:DeprecationWarning")

spec = importlib.util.spec_from_file_location(
    "kills", Path(__file__).parents[2] / "benchmarks/kills.py"
)
kills = importlib.util.module_from_spec(spec)
spec.loader.exec_module(kills)

TRAIN = kills.COMMANDS["weights"] + " trainer.max_iter=2"
UPDATE, PREDICT = kills.COMMANDS["update"], "predict model=run data=new.csv"
RESUME = "train resume=run"


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchem.family.command.Command.write_report", lambda *arguments: None)
        patch.chdir(folder := tmp_path_factory.mktemp("trained"))
        kills.write_tables()
        assert main(TRAIN.split()) == 0
        yield folder


@pytest.fixture(autouse=True)
def workplace(trained, tmp_path, monkeypatch):
    shutil.copytree(trained, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "nothing")  # Restores sys.path afterwards.


@pytest.fixture
def refused(capsys):
    def refused(command):
        assert main(command.split()) == 2
        return capsys.readouterr().err.splitlines()[-1]

    return refused


def contents():
    return {path: path.read_bytes() for path in Path("run").glob("[!.]*") if path.is_file()}


def die_at_rename(count):
    """Kills the process that calls it, just before its file number `count` takes its name."""
    calls, replace = itertools.count(), Path.replace

    def deadly(*paths):
        if next(calls) == count:
            os.kill(os.getpid(), signal.SIGKILL)
        return replace(*paths)

    Path.replace = deadly


@pytest.mark.parametrize("name", ["weights", "update"])
def test_kills_at_random_moments_lose_nothing(monkeypatch, name):
    monkeypatch.setitem(kills.COMMANDS, "weights", TRAIN)
    assert len(list(kills.trials(name, 2, random.Random(0)))) == 2


@pytest.mark.parametrize(("count", "last"), [(2, "config.yaml"), (5, "model.pt")])
def test_a_kill_before_the_first_checkpoint_or_among_the_results(count, last):
    assert kills.finish(kills.start(TRAIN + " overwrite=true")) == 0
    unbroken = kills.outcome()
    shutil.rmtree("run")
    assert kills.finish(kills.start(TRAIN, lambda: die_at_rename(count))) == -signal.SIGKILL
    assert kills.carry_on(TRAIN)[-1] == last
    assert kills.outcome() == unbroken and not list(Path("run").glob("*.tmp"))


@pytest.mark.parametrize(
    ("command", "size"),
    [
        (UPDATE, 4000),
        (f"{RESUME} trainer.max_iter=4", 4000),
        (f"{TRAIN} seed=1 overwrite=true", 4000),
        (f"{TRAIN} seed=1 overwrite=true", 500),  # Too small for TensorBoard's file too.
    ],
)
def test_a_full_disk_spoils_no_file(command, size):
    before = contents()
    full = kills.start(command, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)))
    assert kills.finish(full) == 2
    log = Path("log.txt").read_text()
    assert log.count("Error") == 1 and "Cannot write" in log and "Traceback" not in log
    assert contents() == before and not list(Path("run").glob("*.tmp"))


def test_a_run_that_cannot_start_leaves_the_one_it_was_to_replace(refused):
    before = contents()
    assert "counts" in refused(f"{TRAIN} model.likelihood=poisson overwrite=true")
    assert contents() == before


def test_a_folder_in_use_is_refused_even_with_overwrite(refused):
    with locked(Path("run/model.pt"), wait=False):
        for command in (RESUME, f"{TRAIN} overwrite=true"):
            assert "still writing" in refused(command)


def test_of_two_runs_at_once_one_gets_the_folder():
    shutil.rmtree("run")
    codes = [kills.finish(one) for one in [kills.start(f"{TRAIN} seed={k}") for k in (0, 1)]]
    assert sorted(codes) == [0, 2]
    assert f"\nseed: {codes.index(0)}\n" in "\n" + Path("run/config.yaml").read_text()


def test_updates_at_once_lose_no_rows():
    assert main([*TRAIN.replace(" dataset.time=t", "").split(), "overwrite=true"]) == 0
    for k in range(3):
        pd.read_csv("new.csv")[k::3].to_csv(f"{k}.csv", index=False)
    rivals = [kills.start(f"update model=run data={k}.csv") for k in range(3)]
    assert [kills.finish(one) for one in rivals] == [0, 0, 0]
    assert torchem.load("run/model.pt").schema.added_rows == 300


def test_rows_that_a_later_update_overtook_are_learned_once():
    rows = pd.read_csv("new.csv")
    for part, total in ((rows[40:60], 20), (rows[10:20], 30), (rows[:70], 70), (rows[:70], 70)):
        part.to_csv("part.csv", index=False)
        assert main(["update", "model=run", "data=part.csv"]) == 0
        assert torchem.load("run/model.pt").schema.added_rows == total


@pytest.mark.parametrize("name", ["model.pt", "last.ckpt"])
@pytest.mark.parametrize("fault", ["truncated", "not a torchem", "Upgrade"])
def test_a_bad_file_gets_a_clear_message_in_every_command(refused, name, fault):
    file = Path("run", name)
    saved = torch.load(file, weights_only=True)
    saved.get("torchem", saved)["version"] += 1
    torch.save(saved if fault == "Upgrade" else {"weight": torch.ones(2)}, file)
    if fault == "truncated":
        file.write_bytes(file.read_bytes()[:-100])
    before = contents()
    for command in (RESUME, *(one.replace("=run", f"={file}") for one in (PREDICT, UPDATE))):
        message = refused(command)
        assert fault in message and name in message
    assert contents() == before


def test_an_edited_config_gets_a_clear_message(refused):
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("max_iter", "iterations"))
    assert "max_iter" in refused(RESUME)


@pytest.mark.parametrize("target", ["installed_net.Net", "run.shipped_net.Net", "script.Net"])
def test_code_that_a_run_names_is_imported_only_when_asked(refused, monkeypatch, target):
    Path("site").mkdir()
    monkeypatch.syspath_prepend("site")
    code = "import torchem\nopen('imported', 'w').close()\nclass Net(torchem.networks.MLP): pass\n"
    for file in ("site/installed_net.py", "run/shipped_net.py", "script.py"):
        Path(file).write_text(code)
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("torchem.networks.MLP", target))
    others = "export model=run", "forecast model=run steps=1", f"{PREDICT} trust=another.Net"
    for command in (PREDICT, UPDATE, RESUME, *others):
        assert refused(command).endswith(f"trust={target}")
    assert not Path("imported").exists()
    if target == "installed_net.Net":
        assert main([*TRAIN.split(), f"network._target_={target}", "overwrite=true"]) == 0
        for command in (RESUME, PREDICT, UPDATE):
            assert main([*command.split(), f"trust={target}"]) == 0


@pytest.mark.parametrize("target", ["torchem.networks.MLP", "nets_here.Net"])
def test_the_working_folder_cannot_answer_another_import(refused, target):
    Path("nets_here.py").write_text("import torchem\nclass Net(torchem.networks.MLP): pass\n")
    assert main([*TRAIN.split(), f"network._target_={target}", "overwrite=true"]) == 0
    assert main([*PREDICT.split(), f"trust={target}"]) == 0
    assert str(Path.cwd()) not in sys.path


def test_a_stored_cluster_is_not_joined_unasked(refused):
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("ray: null", "ray: elsewhere"))
    assert "trainer.ray=null" in refused(RESUME)
    assert main([*RESUME.split(), "trainer.ray=null"]) == 0


def test_help_and_version_import_no_torch():
    script = "import sys; from torchem.cli.main import main; main(['--help']); main(['--version'])"
    subprocess.run(
        [sys.executable, "-c", f"{script}; assert 'torch' not in sys.modules"], check=True
    )
