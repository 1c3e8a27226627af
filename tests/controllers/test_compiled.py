"""Compiled code gives the interpreter's results, and its cache is safe."""

import math
import os
import pickle
import shutil
import subprocess
import sys
import threading

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sized_plants
from dmckit.controllers import NMPC, QDMC, UDMC, DoMPC, LinearMPC, load_controller
from dmckit.framework import InputError, ModelWarning, Scenario, code_cache, compiled, simulate
from dmckit.framework.code_cache import CannotCompile, CodeCache
from dmckit.framework.compiled import Compiler
from dmckit.framework.symbolic import function
from dmckit.plants import evaporator, exothermic_reactor, spherical_tank
from dmckit.studies import Study, assess, sweep, tune
from dmckit.studies.tuning.contest import with_trio

pytestmark = pytest.mark.skipif(
    sys.platform == "win32" or not any(map(shutil.which, code_cache.COMPILERS)), reason="needs a C compiler"
)
SOURCE = "int answer(void) { return 42; }"
ROUNDING = dict(rel=1e-12, abs=1e-14)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DMCKIT_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("CC", raising=False)
    before = set(threading.enumerate())
    yield tmp_path / "cache"
    finish_compiling(before)


def finish_compiling(before=()):
    for thread in set(threading.enumerate()) - set(before):
        if thread.name == compiled.THREAD:
            thread.join()


def libraries(folder):
    finish_compiling()
    return sorted(path.name for path in folder.glob("*.so"))


def script(path, body):
    """A stand-in for the compiler, which tells its version and then does that."""
    path.write_text(f'#!/bin/sh\n[ "$1" = --version ] && echo 1.0 && exit\n{body}\n', "utf-8")
    path.chmod(0o700)
    return str(path)


def tank(kind=NMPC, **settings):
    return kind(spherical_tank(), 30, **(dict(prediction_horizon=20) | settings))


def tank_inputs(controller):
    return simulate(spherical_tank(), controller, Scenario(300, setpoints=[(0, {"level": 0.35})])).inputs


@pytest.mark.parametrize(
    ("kind", "settings"), [(UDMC, {}), (NMPC, {}), (NMPC, {"estimator": "mhe"}), (DoMPC, {}), (LinearMPC, {})]
)
def test_a_compiled_controller_moves_as_an_interpreted_one(kind, settings, folder, monkeypatch):
    monkeypatch.setattr(compiled, "FEWEST_INSTRUCTIONS", 10)  # LinearMPC's filter is tiny here
    expected = tank_inputs(tank(kind, **settings))
    assert not folder.exists()
    assert tank_inputs(tank(kind, compiled=True, **settings)) == pytest.approx(expected, **ROUNDING)
    assert libraries(folder)


@pytest.mark.parametrize("name", ["column", "dae"])
def test_the_equations_between_sparse_solves_are_compiled_too(name, folder):
    task = sized_plants.task(name, 12)
    scenario = Scenario(4 * task.dt, setpoints=[(0, task.setpoints)])
    runs = [simulate(task.plant, NMPC(task.plant, task.dt, compiled=c, **task.tuning), scenario) for c in (False, True)]
    assert runs[1].inputs == pytest.approx(runs[0].inputs, **ROUNDING)
    assert libraries(folder)


def test_other_weights_and_horizons_need_no_new_code(folder):
    controller = tank(compiled=True)
    first = libraries(folder)
    controller.replace(move_weights=7, prediction_horizon=33)
    assert libraries(folder) == first

    assert NMPC(evaporator(), 60).prepare_for(10**6)
    for_jobs = libraries(folder)
    assert NMPC(evaporator(), 60, move_weights=7, prediction_horizon=33, control_horizon=1).prepare_for(10**6)
    assert libraries(folder) == for_jobs


def test_only_long_jobs_on_nonlinear_equations_compile_unasked(folder):
    assert not tank().prepare_for(100)
    assert not tank(compiled=False).prepare_for(10**9)
    assert not tank(LinearMPC).prepare_for(10**9)
    assert not QDMC(spherical_tank().step_response(30)).prepare_for(10**9)
    assert not folder.exists()


def test_compiled_must_be_true_or_false():
    with pytest.raises(InputError, match="compiled must be true or false"):
        tank(compiled="yes")


# The functions themselves.


def nested_sines(x):
    """Long enough to be compiled. Works on symbols and on numbers."""
    sin = ca.sin if isinstance(x, ca.SX) else math.sin
    y = x
    for i in range(60):
        y = 0.9 * sin(y) + x / (i + 1)
    return y


def kernel():
    x = ca.SX.sym("x")
    return function("sines", [x], [nested_sines(x)])


def value_of(bound, *inputs):
    bound.inputs[0][:] = np.reshape(inputs, bound.inputs[0].shape)
    assert bound.succeeded()
    return np.concatenate([output.ravel() for output in bound.outputs])


def test_glue_keeps_its_meaning_around_compiled_kernels(folder):
    x = ca.MX.sym("x", 1, 3)
    sines = kernel()
    solved = ca.solve(ca.diag(2 + x**2), sines.map(3)(x).T, "csparse")
    compiler = Compiler()
    bound = compiler.bound(function("glue", [x], [ca.vertcat(solved, x[0]), sines.mapaccum(2)(x[1])]))
    compiler.start(with_glue=True)
    assert libraries(folder)

    @given(st.lists(st.floats(-1e3, 1e3), min_size=3, max_size=3))
    def agrees(values):
        once = nested_sines(values[1])
        expected = [*(nested_sines(v) / (2 + v**2) for v in values), values[0], once, nested_sines(once)]
        assert value_of(bound, *values) == pytest.approx(expected, **ROUNDING)

    agrees()


def test_the_library_is_what_runs_and_a_step_does_not_wait_for_it(folder, tmp_path, monkeypatch):
    """This compiler waits for a signal, and then builds cosines in place of sines."""
    signal = tmp_path / "go"
    body = f'while [ ! -e {signal} ]; do sleep 0.02; done; sed "s/sin(/cos(/" code.c > c; mv c code.c; cc "$@"'
    monkeypatch.setenv("CC", script(tmp_path / "slow", body))
    compiler = Compiler()
    compiler.start(with_glue=True)
    try:
        bound = compiler.bound(kernel())
        for _ in range(2 * compiled.RUNS_THAT_PAY):
            assert value_of(bound, 0.0) == pytest.approx(0)
    finally:
        signal.touch()
    finish_compiling()
    (settled,) = value_of(bound, 0.0)
    assert settled == pytest.approx(0.9 * math.cos(settled))


def test_a_failure_in_the_background_gives_one_note_and_the_run_goes_on(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", script(tmp_path / "broken", "exit 3"))
    monkeypatch.setattr(compiled, "RUNS_THAT_PAY", 0)
    compiler = Compiler()
    compiler.start(with_glue=True)
    both = [compiler.bound(kernel()) for _ in range(2)]
    values = [value_of(bound, 0.5) for bound in both]
    finish_compiling()
    with pytest.warns(ModelWarning, match="exit status 3") as caught:
        values += [value_of(bound, 0.5) for bound in both * 2]
    assert len(caught) == 1
    assert np.ravel(values) == pytest.approx(nested_sines(0.5))


def test_python_code_and_very_long_functions_stay_interpreted(folder, monkeypatch):
    class Double(ca.Callback):
        def eval(self, arguments):
            return [2 * arguments[0]]

    double = Double()
    double.construct("double_it", {})
    x = ca.SX.sym("x")
    compiler = Compiler()
    calling = compiler.bound(function("calling", [x], [nested_sines(double(x))]))
    compiler.start(with_glue=True)
    monkeypatch.setattr(compiled, "MOST_INSTRUCTIONS", 150)
    compiler = Compiler()
    long = compiler.bound(kernel())
    compiler.start(with_glue=True)
    assert not libraries(folder)
    assert value_of(calling, 0.5) == pytest.approx(nested_sines(1.0))
    assert value_of(long, 0.5) == pytest.approx(nested_sines(0.5))


# Without a compiler.


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (None, "No C compiler was found: CC names .*absent"),
        ("echo 'error: out of order' >&2; exit 1", "out of order"),
        ("exit 0", "No library could be written"),
        ("echo rubbish > code.so", "can't be loaded"),
    ],
)
def test_without_a_working_compiler_it_runs_with_one_note(body, cause, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", script(tmp_path / "broken", body) if body else str(tmp_path / "absent"))
    with pytest.warns(ModelWarning, match=cause) as caught:
        inputs = tank_inputs(tank(compiled=True))
    assert len(caught) == 1
    assert inputs == pytest.approx(tank_inputs(tank()), **ROUNDING)


def test_a_saved_controller_goes_on_where_there_is_no_compiler(tmp_path, monkeypatch):
    plant = exothermic_reactor()
    controller = NMPC(plant, 0.05, input_limits=(250, 350), compiled=True)
    readings = {"T": 350, "cA": 0.5}
    controller.step(readings, {"T": 352})
    controller.save(tmp_path / "nmpc.json")
    pickled = pickle.dumps(controller)
    expected = controller.step(readings).inputs

    monkeypatch.setenv("CC", str(tmp_path / "absent"))
    with pytest.warns(ModelWarning, match="No C compiler"):
        copies = [load_controller(tmp_path / "nmpc.json", plant=plant), pickle.loads(pickled)]
    for copy in copies:
        assert copy.compiled is True
        assert copy.step(readings).inputs == pytest.approx(expected)


# Long jobs.


def tank_study(**tuning):
    return Study(
        {
            "dt": 30,
            "duration": 180,
            "plant": {"builtin": "spherical_tank"},
            "scenario": {"setpoints": [{"time": 0, "level": 0.35}]},
            "tuning": {"prediction_horizon": 20, "control_horizon": 2, **tuning},
            "controllers": {"UDMC": {"type": "udmc"}},
        }
    )


JOBS = {
    "sweep": lambda study: sweep(study, runs=2, workers=1),
    "tune": tune,
    "assess": lambda study: assess(study.changed({"plant.steady": False}), points=[0.25], workers=1),  # has no map
}


@pytest.mark.parametrize("job", JOBS)
def test_a_long_job_compiles_or_says_once_why_not(job, folder, tmp_path, monkeypatch):
    monkeypatch.setattr("dmckit.controllers.nmpc.SAMPLES_THAT_PAY", 1)
    fast = JOBS[job](tank_study(move_weights=1))
    assert 1 <= len(libraries(folder)) <= 12  # for dozens of controllers
    assert not [note for note in fast.notes if "aren't compiled" in note]

    monkeypatch.setenv("CC", str(tmp_path / "absent"))
    slow = JOBS[job](tank_study(move_weights=1))
    assert len([note for note in slow.notes if "No C compiler" in note]) == 1
    assert fast.table.total_iae.tolist() == pytest.approx(slow.table.total_iae.tolist(), nan_ok=True, **ROUNDING)


def test_a_study_can_ask_for_it_or_forbid_it(folder, monkeypatch):
    JOBS["sweep"](tank_study())  # too short
    monkeypatch.setattr("dmckit.controllers.nmpc.SAMPLES_THAT_PAY", 1)
    JOBS["sweep"](tank_study(compiled=False))
    assert not folder.exists()
    tank_study(compiled=True)
    assert libraries(folder)


@pytest.mark.parametrize("key", ["tuning.compiled", "controllers.UDMC.compiled"])
def test_the_controllers_that_a_verdict_adds_keep_to_the_study(key):
    study, trio, notes = with_trio(tank_study().changed({key: False}))
    assert trio.udmc == "UDMC"
    assert study.controllers[trio.nmpc].compiled is False
    assert not notes


# The cache.


def test_the_key_follows_the_source_the_compiler_and_its_flags(monkeypatch):
    keys = {CodeCache().key(SOURCE), CodeCache().key(SOURCE), CodeCache().key(SOURCE + " ")}
    monkeypatch.setenv("CC", "cc -g")
    keys.add(CodeCache().key(SOURCE))
    monkeypatch.setattr(code_cache, "FLAGS", ("-O0",))
    keys.add(CodeCache().key(SOURCE))
    assert len(keys) == 4


@pytest.mark.parametrize("damage", [lambda path: os.truncate(path, 1000), lambda path: path.chmod(0o766)])
def test_a_damaged_or_open_entry_is_built_again(damage):
    cache = CodeCache()
    damage(cache.build(SOURCE))
    assert cache.find(cache.key(SOURCE)) is None
    assert cache.build(SOURCE) == cache.find(cache.key(SOURCE))


def test_the_folder_is_private_and_one_that_is_not_is_refused(folder, monkeypatch):
    CodeCache()
    assert folder.stat().st_mode & 0o077 == 0
    for path, mode in [(folder, 0o770), (folder, 0o707), (folder.parent, 0o777)]:
        path.chmod(mode)
        with pytest.raises(CannotCompile, match=r"Others can change .* Set DMCKIT_CACHE"):
            CodeCache()
        path.chmod(0o700)

    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    with pytest.warns(ModelWarning, match="Others can change"):
        tank(compiled=True)
    assert not libraries(folder)


def test_the_entries_that_were_used_longest_ago_make_room(folder, monkeypatch):
    cache = CodeCache()
    first, second = (cache.build(SOURCE + " " * i) for i in range(2))
    foreign = folder / "my-own.so"
    foreign.write_bytes(b"not ours")
    for time, path in enumerate([foreign, first, second]):
        os.utime(path, (time, time))
    cache.find(cache.key(SOURCE))
    monkeypatch.setattr(code_cache, "MOST_BYTES", 2.5 * first.stat().st_size)
    third = cache.build(SOURCE + "\n")
    assert set(folder.iterdir()) == {first, third, foreign}


def test_several_processes_fill_one_cache_at_once(folder):
    code = (
        "import ctypes; from dmckit.framework.code_cache import CodeCache\n"
        f"for _ in range(5): print(ctypes.CDLL(CodeCache().build({SOURCE!r})).answer())"
    )
    workers = [subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) for _ in range(2)]
    assert [worker.communicate()[0].split() for worker in workers] == [["42"] * 5] * 2
    assert all(path.suffix == ".so" for path in folder.iterdir())
