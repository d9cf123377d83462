"""A failed write keeps the old file, and a signal saves x."""

import json
import os
import subprocess

import numpy as np
import pytest
from support import COMMAND, command, system

resource = pytest.importorskip("resource", reason="this system has no limits on a process")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, array in zip("Ab", system(3, 400), strict=True):
        np.save(name, array)


def files_up_to(size):
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


@pytest.mark.parametrize("name", ["x.npy", "x.csv", "x.mtx", "x.mat"])
def test_a_write_that_fails_in_its_last_bytes_keeps_the_old_file(tmp_path, name):
    words = "solve", "A.npy", "b.npy", "-o", name, "--engine", "portable"
    assert command(*words).returncode == 0
    size = (tmp_path / name).stat().st_size
    (tmp_path / name).write_bytes(b"an earlier result")
    run = command(*words, preexec_fn=files_up_to(size - 40))
    assert run.returncode == 2 and "cannot write" in run.stderr and "saved" not in run.stdout
    assert (tmp_path / name).read_bytes() == b"an earlier result"
    assert {path.name for path in tmp_path.iterdir()} == {"A.npy", "b.npy", name}


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_standard_output_that_is_cut_short_is_an_error(tmp_path, unbuffered):
    with (tmp_path / "x.csv").open("wb") as output:
        run = subprocess.run(
            [*COMMAND, "solve", "A.npy", "b.npy", "-o", "-", "--engine", "portable"],
            stdout=output,
            stderr=subprocess.PIPE,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
            preexec_fn=files_up_to(1024),
        )
    assert run.returncode != 0 and b"too large" in run.stderr


def test_a_batch_result_that_cannot_be_written_keeps_the_old_one(tmp_path):
    job = '[[jobs]]\nmatrix = "A.npy"\nrhs = "b.npy"\nengine = "portable"\n'
    (tmp_path / "jobs.toml").write_text(job)
    words = "batch", "jobs.toml", "-o", "out", "--json"
    assert command(*words).returncode == 0
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    (tmp_path / "jobs.toml").write_text(job + "rtol = 1e-6")
    run = command(*words, preexec_fn=files_up_to(2048))
    assert (run.returncode, json.loads(run.stdout)["status"]) == (2, "error")
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before
