"""A long phase names itself, and answers a signal."""

import signal
import threading
import time

import numpy as np
import pytest
import scipy.io
from conftest import finish, kill, python_on, start, summary_of
from rooms import room

from pmor import heartbeat
from pmor.backends.planning.resources import Stopwatch
from pmor.jobs import supervision
from pmor.messages import Log


def test_a_silent_phase_is_named(capsys, monkeypatch):
    monkeypatch.setattr(supervision, "_FIRST_SILENCE", 0.0)
    watch, printed, deadline = Stopwatch(), "", time.monotonic() + 30
    with watch.phase("compress"), supervision.narrated(watch, Log(prints=True)):
        while not printed and time.monotonic() < deadline:
            time.sleep(0.01)
            printed = capsys.readouterr().out
    assert printed.startswith("working   compress")


def test_a_long_decomposition_does_not_stop_the_beat():
    released, beats = threading.Event(), []

    def listener():
        beats.append(released.is_set())
        if len(beats) == 3:
            raise InterruptedError

    with heartbeat.listening(listener), pytest.raises(InterruptedError):
        heartbeat.beating_through(5000, lambda: released.wait(30))
    released.set()
    assert beats == [False] * 3


@pytest.mark.slow
def test_a_signal_during_the_compression_stops_it_and_the_run_resumes(cli, tmp_path):
    system, band = room(150, cells_per_wavelength=5)
    M, D, K = system.K.matrices
    scipy.io.savemat(tmp_path / "room.mat", {"M": M, "D": D, "K": K, "B": system.B.stack[0], "C": system.C.stack[0]})
    flags = "room.mat", "--band", *np.round(band), "--tol", 1e-3, "--no-report"
    process = start([*python_on(1), "-m", "pmor.run", *flags], tmp_path)
    timer = threading.Timer(100, kill, [process])
    timer.start()
    assert any(line.startswith("compress") for line in process.stdout)
    process.send_signal(signal.SIGTERM)
    timer.cancel()
    assert finish(process).code == 4
    assert not (tmp_path / "pmor-out/rom.h5").exists()
    assert "resuming" in cli("run", *flags, "--resume").succeeded().err
    assert summary_of("pmor-out")["converged"]


def test_a_closed_pipe_ends_the_run_quietly(petsc, tmp_path):
    process = start([*python_on(1), "-m", "pmor.run", "heated-rod", "--size", 2000, "--no-report"], tmp_path)
    assert process.stdout.readline().startswith("problem")
    process.stdout.close()
    assert (process.wait(60), process.stderr.read()) == (1, "")
