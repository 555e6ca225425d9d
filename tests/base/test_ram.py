"""The guard that refuses work too large for memory."""

import ctypes
import sys
import types

import numpy as np
import pytest

import jbgp
from jbgp._base import ram
from jbgp._fitting import estimate
from jbgp._search import stepper
from jbgp._search.budget import Budget, Ranks

GIB = 2**30


def device(limit=None):
    return types.SimpleNamespace(memory_stats=lambda: limit and {"bytes_limit": limit})


def mesh_of(*devices):
    return types.SimpleNamespace(local_devices=devices, size=len(devices))


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """A host of 64 GiB, whose control groups are files under `tmp_path`."""
    monkeypatch.delenv("JBGP_MEMORY_GIB", raising=False)
    monkeypatch.setattr(ram, "_physical_bytes", lambda: 64 * GIB)
    monkeypatch.setattr(ram, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(ram, "_GROUP_ROOT", tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": 2 * GIB, "slurm/job_7/step_0/memory.max": "max"}),
        ("5:cpu:/other\n4:memory,pids:/slurm/job_7", {"memory/slurm/job_7/memory.limit_in_bytes": 2 * GIB}),
        ("0::/not/mounted/here", {"memory.max": 2 * GIB}),
    ],
)
def test_the_limit_of_a_job_or_container_is_found(machine, own, files):
    assert ram.host_bytes() == 64 * GIB
    for name, content in (files | {"own": own}).items():
        (machine / name).parent.mkdir(parents=True, exist_ok=True)
        (machine / name).write_text(f"{content}\n")
    assert ram.host_bytes() == ram.device_bytes() == 2 * GIB


def test_windows_is_asked_for_its_memory(monkeypatch):
    class Status(ctypes.Structure):
        _fields_ = (("length", ctypes.c_uint32), ("load", ctypes.c_uint32), ("total", ctypes.c_uint64))

    def fill(pointer):
        status = ctypes.cast(pointer, ctypes.POINTER(Status)).contents
        status.total = 3 * GIB
        return status.length == 64

    windows = types.SimpleNamespace(kernel32=types.SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    monkeypatch.setattr(sys, "platform", "win32")
    assert ram._physical_bytes() == 3 * GIB


def test_host_and_device_memory_are_told_apart(machine, monkeypatch, model):
    assert ram.device_bytes(mesh_of(device(80 * GIB), device(96 * GIB))) == 80 * GIB
    assert ram.device_bytes(mesh_of(device(), device())) == 32 * GIB
    for module in ("chunks", "emulate"):
        monkeypatch.setattr(f"jbgp._prediction.{module}.device_bytes", lambda: 100_000)
    assert jbgp.predict(model, np.zeros((4, 2))).mean.shape == (4, 12)  # Its result is on the host.
    with pytest.raises(MemoryError, match="Emulating"):
        jbgp.emulate(model, np.zeros((4, 2)), 0)


def test_a_mesh_shares_out_the_blocks_but_not_the_result(machine, monkeypatch):
    def budget(devices):
        return Budget(2000, 400, 1, 3, 3, 0, 0, 2000, 0, mesh_of(*[device(16 * GIB)] * devices), "gp", 0)

    assert not budget(1).fits(Ranks()) and budget(8).fits(Ranks())
    monkeypatch.setattr(ram, "_physical_bytes", lambda: 8 * GIB)
    with pytest.raises(MemoryError, match="there are 8 GiB"):
        budget(8).first_ranks()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"kernel": jbgp.Matern(2.5), "orthogonal": True}], ids=["plain", "quadrature"])
def test_the_estimate_covers_the_compiled_kernels_memory(monkeypatch, options):
    class Measured(Exception):
        pass

    def measure(*arrays, outermost_jit=stepper.outermost_jit, **settings):
        kernel = outermost_jit(stepper.evaluate, *settings, donated="buffer").new_jit()
        found = kernel.lower(*arrays, **settings).compile().memory_analysis()
        raise Measured(found.temp_size_in_bytes + found.output_size_in_bytes)

    budgets, generator = [], np.random.default_rng(0)
    monkeypatch.setattr(estimate.Budget, "first_ranks", lambda budget: budgets.append(budget) or Ranks(63))
    monkeypatch.setattr(stepper, "outermost_jit", lambda *_, **__: measure)
    with pytest.raises(Measured) as caught:
        jbgp.fit(generator.random((10_000, 10)), generator.integers(0, 2, (10_000, 2)), **options)
    assert 1 <= budgets[0].bytes(Ranks(63)) / caught.value.args[0] < 3
