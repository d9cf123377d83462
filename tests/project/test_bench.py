"""The benchmarks run without outside data, and say what they leave out."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT, TESTS


def test_a_section_without_its_data_is_skipped_and_named(tmp_path):
    for folder in "bench", "tests/accuracy":
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("out"))
    environment = os.environ | {"KACZMARZ_XP_MATRICES": ""}
    words = [sys.executable, "-m", "bench", "nist", "illustration"]
    run = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout.strip().splitlines()[-1].startswith("Skipped nist: it needs nist/Norris.dat")
    assert (tmp_path / "bench/out/method.png").exists()


def card_command(*words, **variables):
    command = [sys.executable, "-m", "bench.card", *map(str, words)]
    environment = os.environ | variables
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


def test_the_card_command_refuses_without_a_gpu(tmp_path):
    stand_in = str(TESTS / "stand_in")
    for variables in {"CUDA_VISIBLE_DEVICES": ""}, {"PYTHONPATH": stand_in}:
        run = card_command("-o", tmp_path / "out", **variables)
        assert run.returncode == 2 and "--rehearse" in run.stderr
        assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_rehearsal_passes_and_says_on_every_table_what_it_is(tmp_path):
    run = card_command("--rehearse", "-o", tmp_path)
    assert run.returncode == 0, run.stdout + run.stderr
    tables = {path.stem: path.read_text(encoding="utf-8") for path in tmp_path.glob("*.md")}
    assert all(text.startswith("REHEARSAL") for text in tables.values())
    assert tables["summary"].count("| passed |") == 10
    assert all(name in tables["paper"] for name in ("bibd_16_8", "mk10-b2"))


def test_a_stage_that_overruns_does_not_stop_the_next(tmp_path):
    run = card_command("--rehearse", "paper", "constants", "--time-factor", 0, "-o", tmp_path)
    assert run.returncode == 1
    assert (tmp_path / "summary.md").read_text(encoding="utf-8").count("out of time") == 2
