"""What other programs and libraries need of us."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import torch_offshell as offshell
from scripts.lowest import lowest_requirements
from tests.support import noise
from torch_offshell.locks import held
from torch_offshell.numerics.domain.spectra import resample
from torch_offshell.numerics.kernels import compiler, recorder
from torch_offshell.study.device_checks import DEVICE_CHECKS


def test_grhydros_ideal_gas_gets_the_fluids_pressure_and_energy():
    matter = offshell.Matter(kappa=8 * np.pi, parameters={"w": 0.25})
    data = offshell.initial_data("flat", n=4, matter=matter, initial={"rho": 2})
    offshell.write_slice("a.h5", data, format="carpet")
    with h5py.File("a.h5") as file:
        rho, eps = (next(file[k][0, 0, 0] for k in file if f"::{n} " in k) for n in ("rho", "eps"))
    assert (0.25 * rho * eps, rho * (1 + eps)) == pytest.approx((0.5, 2), rel=2e-6)


def test_cufft_is_given_real_nyquist_modes(monkeypatch):
    imaginary, inverse = [], torch.fft.irfft

    def watched(modes, n, dim, norm):
        imaginary.append(float(modes.select(dim, -1).imag.abs().max()))
        return inverse(modes, n=n, dim=dim, norm=norm)

    monkeypatch.setattr(torch.fft, "irfft", watched)
    resample(noise(12, 12, 12), (8, 6, 10))
    assert imaginary == [0, 0, 0]


@pytest.mark.skipif(sys.platform == "win32", reason="needs flock")
def test_without_flock_a_killed_runs_lock_blocks_nothing(monkeypatch, caplog):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "no flock")

    monkeypatch.setattr("fcntl.flock", unsupported)
    with held(Path("lock"), wait=False), held(Path("lock"), wait=False):
        assert caplog.text.count("cannot be locked") == 2


def test_nodes_with_other_processors_share_no_code(monkeypatch):
    monkeypatch.setenv("OFFSHELL_CACHE_DIR", "shared")
    compiler_path = compiler.find_compiler()
    for node in ("", "-D__OTHER_PROCESSOR__"):  # The same command, which finds other instructions.
        Path("cxx").write_text(f'#!/bin/sh\nexec {compiler_path} {node} "$@"\n')
        Path("cxx").chmod(0o700)
        monkeypatch.setenv("CXX", "./cxx")
        assert compiler._Toolchain().library("void f(void) {}", compiler.C, builds=True)
    assert len([*Path("shared").glob("*.so")]) == 2


THREADS = """
import os, torch, torch_offshell as offshell
from torch_offshell.numerics.domain.native import passes
passes._LEAST_FOR_OWN_CODE = 10**9  # That code has no threads, and takes long to compile.
torch.set_num_threads(1)
data = offshell.initial_data(n=20, A=[0.02] * 2)
before = len(os.listdir("/proc/self/task"))
offshell.evolve(data, t_end=0.04, method="free", compile="on")
print(len(os.listdir("/proc/self/task")) - before)
"""


@pytest.mark.skipif(not shutil.which("clang++") or sys.platform != "linux", reason="needs clang")
def test_clangs_openmp_keeps_to_pytorchs_threads():
    environment = os.environ | {"CXX": "clang++", "OMP_NUM_THREADS": "4"}
    done = subprocess.run([sys.executable, "-c", THREADS], env=environment, capture_output=True)
    assert (done.stdout.strip(), done.stderr) == (b"0", b"")


def test_an_untested_release_of_pytorch_is_named(monkeypatch, caplog):
    monkeypatch.setattr(torch, "__version__", "9.9.0")
    assert recorder.can_record.__wrapped__()
    assert "you have 9.9.0" in caplog.text


@pytest.mark.parametrize("name", DEVICE_CHECKS)
def test_the_doctors_checks_of_a_gpu_pass_on_the_cpu(name, monkeypatch):
    monkeypatch.setattr("torch_offshell.study.device_checks._TIMED_POINTS", 8)
    is_good, text = DEVICE_CHECKS[name](torch.device("cpu"), "on")
    assert is_good, text


def test_every_dependency_has_a_lowest_version():
    assert [each for each in lowest_requirements() if "==" not in each] == []
