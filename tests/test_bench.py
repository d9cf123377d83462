"""The benchmarks run without outside data, and say what they leave out."""

import os
import shutil
import subprocess
import sys
from pathlib import Path


def test_a_section_without_its_data_is_skipped_and_named(tmp_path):
    source = Path(__file__).parent.parent / "bench"
    shutil.copytree(source, tmp_path / "bench", ignore=shutil.ignore_patterns("out"))
    environment = os.environ | {"KACZMARZ_XP_MATRICES": ""}
    words = [sys.executable, "-m", "bench", "nist", "illustration"]
    run = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout.strip().splitlines()[-1].startswith("Skipped nist: it needs nist/Norris.dat")
    assert (tmp_path / "bench/out/method.png").exists()
