"""What only a real process shows: imports, the compile cache, signals and terminals."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from rare_sim.numerics import jit

COMMAND = str(Path(sys.executable).with_name("rare-sim"))
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")


def imported(folder, *arguments):
    command = [sys.executable, "-X", "importtime", COMMAND, *arguments]
    log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in log.splitlines()}


def test_commands_import_only_what_they_need(tmp_path):
    helping = imported(tmp_path, "--help")
    assert "click" in helping
    assert not helping & {"numba", "scipy", "pandas", "numpy"}
    assert not imported(tmp_path, "run", "mmpp_breakdown", "--method", "exact") & {
        "numba",
        "pandas",
    }


def test_a_run_compiles_only_its_own_kernel_and_only_once(tmp_path):
    def compiled(name):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        subprocess.run(
            [COMMAND, "run", name], cwd=tmp_path, env=environment, capture_output=True, check=True
        )
        return {path.name: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}

    first = compiled("fluid_breakdown")
    assert len(first) == 2  # the alias table's builder, and the fluid kernel
    assert compiled("fluid_breakdown") == first
    assert len(compiled("mmpp_breakdown")) == 3


@pytest.fixture
def package(tmp_path, monkeypatch):
    (tmp_path / "helper.py").write_text("from rare_sim.numerics.jit import inlined")
    monkeypatch.setattr(jit, "_PACKAGE", tmp_path)
    monkeypatch.setattr(jit.numba.config, "CACHE_DIR", "")
    return tmp_path


def test_editing_a_helper_outdates_the_cache(package):
    before = jit._cache_folder.__wrapped__()
    (package / "helper.py").write_text("from rare_sim.numerics.jit import inlined  # edited")
    assert jit._cache_folder.__wrapped__() != before
    assert not before.exists()


def test_the_cache_falls_back_to_the_home_folder_and_then_to_none(package, monkeypatch):
    (package / "__pycache__").touch()  # a file in the way stops even root
    monkeypatch.setenv("XDG_CACHE_HOME", str(package / "home"))
    assert jit._cache_folder.__wrapped__().is_relative_to(package / "home")
    monkeypatch.setenv("XDG_CACHE_HOME", str(package / "__pycache__"))
    monkeypatch.setattr(jit, "_cache_folder", jit._cache_folder.__wrapped__)
    assert jit._cache_folder() is None
    assert jit.kernel(lambda x: x + 1)(1) == 2


@posix_only
def test_a_terminal_shows_progress_and_ctrl_c_stops_an_endless_path(tmp_path):
    screen, terminal = os.openpty()
    arguments = ["run", "mmpp_breakdown", "--method", "is", "--levels", "1e14"]
    with subprocess.Popen(
        [COMMAND, *arguments],
        cwd=tmp_path,
        env=os.environ | {"TERM": "xterm"},
        stderr=terminal,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        os.close(terminal)
        try:
            shown = b""
            while b"0:00:03" not in shown and len(shown) < 100_000:
                shown += os.read(screen, 4096)
            assert b"mmpp_breakdown" in shown
            assert b"0%" in shown
            child.send_signal(signal.SIGINT)
            assert child.wait(timeout=60) == 130
        finally:
            child.kill()
            os.close(screen)
    assert ",interrupted," in (tmp_path / "results/mmpp_breakdown.csv").read_text()
