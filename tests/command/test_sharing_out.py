"""Shards, workers and what the output folder tells, with real processes where one is killed."""

import csv
import json
import os
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from support import TESTS, has_gpu, optional

from kaczmarz_xp._command import main, matrix_input
from kaczmarz_xp._command.jobs import worker

A = np.random.default_rng(0).standard_normal((20, 3))
FITS = 'matrix = "A.npy"\nrhs = "b*.npy"\nvary = { damp = [0.1, 10] }'
HELD = 'id = "held"\nmatrix = "A.npy"\nrhs = "b0.npy"\nlstsq = true\nx0 = "held.npy"'
# In every process, a job that reads held.npy waits for as long as the file `hold` is there.
HOLDING = """
import os, sys, time
def hold(event, arguments):
    if event == "open" and str(arguments[0]).endswith("held.npy") and os.path.exists("hold"):
        if any(name.endswith(".running") and "held" in name for name in os.listdir("out")):
            with open("holder.part", "w") as stream:
                stream.write(str(os.getpid()))
            os.replace("holder.part", "holder")
            while os.path.exists("hold"):
                time.sleep(0.02)
sys.addaudithook(hold)
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("held.npy", np.zeros(3))
    for k in range(3):
        np.save(f"b{k}.npy", A @ np.full(3, k + 1.0))
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text(HOLDING)
    return tmp_path


def manifest(*jobs):
    with open("jobs.toml", "w") as stream:
        stream.writelines(f"[[jobs]]\n{job}\n" for job in jobs)


def batch(words="", out="out"):
    return main(f"batch jobs.toml -o {out} {words}".split())


def spawn(words, *paths):
    command = [sys.executable, "-m", "kaczmarz_xp", "batch", "jobs.toml", "-o", "out"]
    path = os.pathsep.join([os.path.abspath("site"), str(TESTS.parent), *map(str, paths)])
    environment = os.environ | {"PYTHONPATH": path}
    return subprocess.Popen([*command, *words.split()], env=environment, stdout=subprocess.DEVNULL)


def holder(process):
    while not os.path.exists("holder"):
        assert process.poll() is None
        time.sleep(0.02)
    with open("holder") as stream:
        return psutil.Process(int(stream.read()))


def summary(out="out"):
    with open(f"{out}/summary.csv", newline="") as stream:
        return {row["id"]: row for row in csv.DictReader(stream)}


def runs():
    return {name: row["run"] for name, row in summary().items()}


def result(name, out="out"):
    with np.load(f"{out}/{name}.result.npz") as stored:
        return stored["x"], json.loads(str(stored["record"]))


def assert_like_a_plain_run():
    assert batch(out="plain") == 0 and list(summary()) == list(summary("plain"))
    for name, row in summary().items():
        assert row["status"] == "converged"
        np.testing.assert_array_equal(result(name)[0], result(name, "plain")[0])


def status(capsys):
    capsys.readouterr()
    assert batch("--status --json") == 0
    return list(json.loads(capsys.readouterr().out)["counts"].values())


def test_three_shards_at_once_of_which_one_is_killed(here, capsys):
    manifest(HELD, FITS)
    (here / "hold").touch()
    shards = [spawn(f"--shard {k}/3") for k in (1, 2, 3)]
    try:
        holder(shards[0])
        assert [shard.wait() for shard in shards[1:]] == [0, 0]
        assert status(capsys) == [4, 1, 0, 2]
        assert batch("--shard 1/3") == 2 and "another run" in capsys.readouterr().err
    finally:
        for shard in shards:
            shard.kill()
            shard.wait()
    assert status(capsys) == [4, 0, 0, 3]
    assert batch("--shard 2/2") == batch("--shard 1/2") == 0
    assert status(capsys) == [7, 0, 0, 0]
    assert_like_a_plain_run()


def test_two_workers_of_which_one_is_killed(here):
    optional("distributed")
    manifest(HELD, FITS)
    (here / "hold").touch()
    run = spawn("--workers 2")
    try:
        victim, family = holder(run), psutil.Process(run.pid)
        sockets = [own for p in (family, *family.children(True)) for own in p.net_connections()]
        assert {own.laddr.ip for own in sockets if own.status == "LISTEN"} == {"127.0.0.1"}
        assert victim.pid != run.pid
        victim.kill()
        (here / "hold").unlink()
        assert run.wait(120) == 0
    finally:
        run.kill()
        run.wait()
    assert_like_a_plain_run()


@pytest.mark.skipif(has_gpu(), reason="the stand-in has two devices")
def test_each_worker_has_its_own_gpu(here):
    optional("distributed")
    manifest(HELD + '\nengine = "portable"', FITS + '\nengine = "portable"')
    (here / "hold").touch()
    run = spawn("--workers 2 --device cuda", TESTS / "stand_in")
    try:
        holder(run)
        while not list(here.glob("out/A-*.result.npz")):
            time.sleep(0.02)
        (here / "hold").unlink()
        assert run.wait(120) == 0
    finally:
        run.kill()
        run.wait()
    assert {result(name)[1]["device"] for name in summary()} == {"cuda:0", "cuda:1"}
    assert batch() == 0 and set(runs().values()) == {"skipped"}
    manifest(FITS)
    assert spawn("--workers 3 --device cuda", TESTS / "stand_in").wait() == 2


def test_varied_jobs_say_what_gave_each_result():
    manifest(FITS.replace("] }", '], method = ["auto", "gmirk"] }'))
    assert batch("--only *b1* --only *b2-damp_10-method_auto") == 0
    assert list(runs().values()).count("solved") == 5 and len(runs()) == 12
    name = "A-b1-damp_10-method_gmirk"
    row, (x, record) = summary()[name], result(name)
    shown = [row[key] for key in ("matrix", "rhs", "damp", "asked_method")]
    assert shown == ["A.npy", "b1.npy", "10", "gmirk"] and "seed" not in row
    assert record["options"].items() >= {"rhs": "b1.npy", "damp": 10}.items()
    expected = np.linalg.solve(A.T @ A + 100 * np.eye(3), A.T @ np.load("b1.npy"))
    np.testing.assert_allclose(x, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("more", "words", "message"),
    [
        ("vary = { damp = 1 }", "", "table of lists"),
        ("damp = 1\nvary = { damp = [2] }", "", "both given and varied"),
        ("vary = { dump = [2] }", "", "unknown key"),
        ("vary = { damp = [1, -1] }", "", "damp must be"),
        ('x0 = "data\\table.npy"', "", "backslash"),
        ('x0 = "C:\\Users"', "", "single quotes"),
        ("", "--only B*", "no job has an id like"),
        ("", "--device gpu", "device must be"),
    ],
)
def test_bad_requests(capsys, more, words, message):
    manifest(f'matrix = "A.npy"\nrhs = "b0.npy"\n{more}')
    assert batch(words) == 2 and message in capsys.readouterr().err


def test_other_jobs_come_and_go_and_rename_nothing():
    first, second, third = (f'matrix = "A.npy"\nrhs = "b{k}.npy"' for k in range(3))
    for jobs in (
        [first],
        [second, first],
        [second],
        [third, second, first],
        [second + "\nrtol=1e-9"],
    ):
        manifest(*jobs)
        assert batch() == 0
        for name, value in (("A", 1), ("A-b1", 2), ("A-b2", 3))[: len(runs())]:
            np.testing.assert_allclose(result(name)[0], value)
    assert runs() == {"A-b1": "solved", "A": "done", "A-b2": "done"}
    assert summary()["A"]["rhs"] == "b0.npy"


def test_a_failed_job_puts_its_result_aside_until_its_input_is_back(here, capsys):
    manifest('matrix = "A.npy"\nrhs = "b0.npy"')
    assert batch() == 0
    before, side = (here / "out/A.result.npz").read_bytes(), np.load("b0.npy")
    for spoil in (lambda: np.save("b0.npy", side * np.nan), lambda: os.remove("b0.npy")):
        spoil()
        assert batch() == 2 and status(capsys) == [0, 0, 1, 0]
        assert not (here / "out/A.result.npz").exists()
        assert (here / "out/A.result.npz.old").read_bytes() == before
    np.save("b0.npy", side)
    assert batch() == 0 and runs() == {"A": "skipped"}


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_result_is_filed_under_what_was_solved(monkeypatch, is_lazy):
    manifest('matrix = "A.npy"\nrhs = "b0.npy"')
    name, edits = "finish" if is_lazy else "Inputs", [2 * A]
    unchanged = getattr(worker, name)

    def with_an_edit(*arguments, **keywords):
        if edits and not is_lazy:
            np.save("A.npy", edits.pop())
        outcome = unchanged(*arguments, **keywords)
        if edits:
            np.save("A.npy", edits.pop())
        return outcome

    monkeypatch.setattr(matrix_input, "_LAZY_BYTES", 100 if is_lazy else 10**9)
    monkeypatch.setattr(worker, name, with_an_edit)
    assert batch() == 0
    np.testing.assert_allclose(result("A")[0], 0.5)
    np.save("A.npy", A)
    assert batch() == 0 and runs() == {"A": "solved"}
    np.testing.assert_allclose(result("A")[0], 1)


def test_jobs_that_share_a_matrix_read_it_and_set_it_up_once(monkeypatch):
    np.save("B.npy", -A)
    manifest(*(f'matrix = "{name}.npy"\nrhs = "b{k}.npy"' for k in range(3) for name in "AB"))
    made = []
    for name in ("File", "GivenMatrix"):
        kind = getattr(matrix_input, name)
        monkeypatch.setattr(matrix_input, name, lambda *a, own=kind: made.append(own) or own(*a))
    assert batch() == 0 and len(made) == 4
    np.testing.assert_allclose([result("A-b2")[0], result("B-b1")[0]], [[3] * 3, [-2] * 3])


def test_without_working_locks(monkeypatch):
    def unsupported(*_):
        raise OSError(38, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    manifest(FITS)
    assert batch() == batch("--shard 1/2") == 0
