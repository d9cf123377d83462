"""A failed write keeps the old file, and a signal saves x."""

import json
import os
import signal
import subprocess
import sys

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
    """Words that run the rest under the limit. `preexec_fn` would fork beside JAX's threads."""
    limit = f"import os, resource, sys; resource.setrlimit(resource.RLIMIT_FSIZE, {size, size})"
    no_cache = "os.environ['PYTHONDONTWRITEBYTECODE'] = '1'"
    return [sys.executable, "-c", f"{limit}; {no_cache}; os.execv(sys.argv[1], sys.argv[1:])"]


@pytest.mark.parametrize("name", ["x.npy", "x.csv", "x.mtx", "x.mat"])
def test_a_write_that_fails_in_its_last_bytes_keeps_the_old_file(tmp_path, name):
    words = "solve", "A.npy", "b.npy", "-o", name, "--engine", "portable"
    assert command(*words).returncode == 0
    size = (tmp_path / name).stat().st_size
    (tmp_path / name).write_bytes(b"an earlier result")
    run = command(*words, under=files_up_to(size - 40))
    assert run.returncode == 2 and "cannot write" in run.stderr and "saved" not in run.stdout
    assert (tmp_path / name).read_bytes() == b"an earlier result"
    assert {path.name for path in tmp_path.iterdir()} == {"A.npy", "b.npy", name}


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_standard_output_that_is_cut_short_is_an_error(tmp_path, unbuffered):
    words = "solve", "A.npy", "b.npy", "-o", "-", "--engine", "portable"
    with (tmp_path / "x.csv").open("wb") as output:
        run = subprocess.run(
            [*files_up_to(1024), *COMMAND, *words],
            stdout=output,
            stderr=subprocess.PIPE,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
        )
    assert run.returncode != 0 and b"too large" in run.stderr


def test_a_batch_result_that_cannot_be_written_keeps_the_old_one(tmp_path):
    job = '[[jobs]]\nmatrix = "A.npy"\nrhs = "b.npy"\nengine = "portable"\n'
    (tmp_path / "jobs.toml").write_text(job)
    words = "batch", "jobs.toml", "-o", "out", "--json"
    assert command(*words).returncode == 0
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    (tmp_path / "jobs.toml").write_text(job + "rtol = 1e-6")
    run = command(*words, under=files_up_to(2048))
    assert (run.returncode, json.loads(run.stdout)["status"]) == (2, "error")
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


def signalled(number, place, words):
    """Runs the command, which gets the signal twice or once when it first calls `place`."""
    module, _, name = place.rpartition(".")
    code = f"""if True:
        import importlib, os, signal, sys, time
        from kaczmarz_xp._arrays import backend
        from kaczmarz_xp._command import main
        module = importlib.import_module({module!r})
        usual = getattr(module, {name!r})
        def instead(*arguments, **keywords):
            setattr(module, {name!r}, usual)
            for _ in range(1 + ({number} == signal.SIGTERM)):
                os.kill(os.getpid(), {number})
            time.sleep(1000 if {name!r} == "inv" else 0.1)
            return usual(*arguments, **keywords)
        setattr(module, {name!r}, instead)
        backend._LONG_CUBIC_WORK = 0
        sys.exit(main())
    """
    arguments = [sys.executable, "-c", code, *words.split()]
    return subprocess.run(arguments, capture_output=True, text=True, timeout=200)


@pytest.mark.parametrize("number", [signal.SIGINT.value, signal.SIGTERM.value])
def test_a_signal_saves_x_without_waiting_for_a_factorization(number):
    np.save("start.npy", np.arange(400.0))
    words = "solve A.npy b.npy --x0 start.npy --engine portable -o x.npy --json"
    run = signalled(number, "numpy.linalg.inv", words)
    assert (run.returncode, json.loads(run.stdout)["status"]) == (128 + number, "interrupted")
    assert (np.load("x.npy") == np.arange(400)).all()


def test_sigterm_writes_the_checkpoint_and_summary_of_a_batch(tmp_path):
    job = '[[jobs]]\nmatrix = "A.npy"\nrhs = "b.npy"\nmethod = "sirt"\nengine = "portable"\n'
    (tmp_path / "jobs.toml").write_text(job)
    place = "kaczmarz_xp._command.jobs.worker.finish"
    assert signalled(signal.SIGTERM.value, place, "batch jobs.toml -o out").returncode == 143
    assert "unfinished" in (tmp_path / "out/summary.csv").read_text()
    assert np.load(tmp_path / "out/.A.checkpoint.npz")["x"].any()
