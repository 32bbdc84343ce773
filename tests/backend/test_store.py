"""A direct call stores its program, and whatever happens to the store, the answer is right."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from compilations import compilations

import jaxslra
from jaxslra.backend import compilation, fingerprint, store

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.quick


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSLRA_CACHE_DIR", str(tmp_path / "programs"))
    return tmp_path / "programs"


def compiles(rows=2):
    """Whether a small call compiles, in a process that has no program in memory."""
    compilation.clear_programs()
    with compilations() as found:
        matrix = np.asarray(jaxslra.hankel(np.arange(5.0), rows))
    np.testing.assert_array_equal(matrix, np.add.outer(range(rows), range(6 - rows)))
    return bool(found)


def test_a_program_is_stored_for_its_owner_alone(folder):
    assert [compiles(), compiles(), compiles(rows=3), compiles()] == [True, False, True, False]
    assert [path.stat().st_mode & 0o777 for path in (folder, *folder.iterdir())] == [
        0o700,
        0o600,
        0o600,
    ]


def test_the_default_is_the_users_cache_and_an_empty_value_turns_it_off(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXSLRA_CACHE_DIR", "")
    assert compiles() and compiles() and not list(tmp_path.iterdir())
    monkeypatch.delenv("JAXSLRA_CACHE_DIR")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    assert compiles() and not compiles() and len(list(tmp_path.glob("**/jaxslra/*"))) == 1


def test_other_settings_versions_or_processors_compile_anew(monkeypatch):
    assert compiles()
    with jax.default_prng_impl("rbg"):
        assert compiles() and not compiles()
    with jax.log_compiles():
        assert not compiles()
    monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"] + " --xla_cpu_enable_fast_math=false")
    assert compiles()
    monkeypatch.setattr(np, "__version__", "9.0")
    assert compiles()
    monkeypatch.setattr(fingerprint, "_processor", lambda: ["another"])
    assert compiles() and not compiles()


@pytest.mark.parametrize("damage", ["flipped", "cut", "empty", "swapped"])
def test_a_damaged_file_is_replaced(folder, damage):
    compiles()
    [path] = folder.iterdir()
    compiles(rows=3)
    [other] = {*folder.iterdir()} - {path}
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= damage == "flipped"
    faulty = {"flipped": content, "cut": content[:-9], "empty": b"", "swapped": other.read_bytes()}
    path.write_bytes(faulty[damage])
    assert compiles() and not compiles()


def test_a_folder_that_cannot_be_written(folder):
    folder.write_text("A file stands in its place, which stops even root.")
    assert compiles() and compiles()


def test_nothing_is_loaded_that_others_could_have_written(folder, monkeypatch):
    compiles()
    [path] = folder.iterdir()
    path.chmod(0o660)
    assert compiles() and not compiles()
    folder.chmod(0o777)
    assert compiles() and compiles(rows=3) and list(folder.iterdir()) == [path]
    folder.chmod(0o700)
    monkeypatch.setattr(os, "getuid", lambda: 1 + path.stat().st_uid)
    assert compiles()


def test_it_works_without_jaxs_experimental_module(monkeypatch):
    compiles()
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert compiles() and compiles(rows=3)


def test_the_least_recently_used_program_goes_first_and_other_files_stay(folder, monkeypatch):
    compiles(rows=2), compiles(rows=3)
    monkeypatch.setattr(store, "MAX_BYTES", 1.2 * sum(p.stat().st_size for p in folder.iterdir()))
    (folder / "notes.txt").write_bytes(bytes(10**6))
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    assert [compiles(rows) for rows in (2, 4, 2, 3)] == [False, True, False, True]
    assert len(list(folder.iterdir())) == 3 and (folder / "notes.txt").exists()


def test_a_users_function_is_never_stored(folder):
    program = compilation.Program(jaxslra.backend.arrays.widen)
    assert program(np.ones(2)).sum() == 2 and len(list(folder.iterdir())) == 1
    assert compilation.Program(lambda x: 2 * x)(np.ones(2)).sum() == 4
    assert compilation.Program(double)(1.0) == 2
    assert len(list(folder.iterdir())) == 1


def double(x):
    return 2 * x


def test_a_terminal_is_told_once_why_it_waits(folder, terminal):
    screen = terminal()
    compiles(), compiles(rows=3)
    assert screen.getvalue().count("compiling") == 1 and str(folder) in screen.getvalue()


# `basis` calls LAPACK.
FRESH = """
import jax, numpy, jaxslra
found = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **more: found.append(event))
basis = numpy.asarray(jaxslra.basis([1, -1], 4, compensated=False))
print(any("backend_compile" in event for event in found), abs(basis).round(9).ravel())
"""


def fresh_processes(count=1, place=ROOT, **environment):
    """Whether each of some processes that start together compiles."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "cwd": place}
    command, options["env"] = [sys.executable, "-c", FRESH], os.environ | environment
    processes = [subprocess.Popen(command, **options) for _ in range(count)]
    outputs = [process.communicate(timeout=200)[0].split(" ", 1) for process in processes]
    assert all(answer == "[0.5 0.5 0.5 0.5]\n" for _, answer in outputs), outputs
    return [has_compiled == "True" for has_compiled, _ in outputs]


def test_processes_share_a_program_until_the_source_changes(folder, tmp_path):
    shutil.copytree(Path(jaxslra.__file__).parent, tmp_path / "jaxslra")
    assert any(fresh_processes(3, tmp_path)) and len(list(folder.iterdir())) == 1
    assert fresh_processes(1, tmp_path) == [False]
    with (tmp_path / "jaxslra" / "paper" / "horner.py").open("a") as file:
        file.write("# An edit.\n")
    assert fresh_processes(1, tmp_path) == [True]


def test_a_program_from_jaxs_own_cache_can_be_stored(folder, tmp_path):
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    own["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    for place in ("", str(folder)):
        fresh_processes(JAXSLRA_CACHE_DIR=place, **own)
    assert fresh_processes() == [False]
