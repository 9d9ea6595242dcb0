import json
import math
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import torch_offshell as offshell
from tests.io import foreign
from tests.support import curved_slice

DATA = curved_slice(0, (8, 9, 10), gauge=True)
WAVE = offshell.initial_data("gauge-wave", n=(16, 1, 1), amplitude=0.1, device="cpu")


def read(path, **options):
    return offshell.read_slice(path, device="cpu", **options)


def assert_same(found, wanted, atol=1e-13):
    assert found.n == wanted.n and found.box == pytest.approx(wanted.box)
    assert found.fields.keys() == wanted.fields.keys()
    for name in ("g", "K", "alpha", "beta"):
        np.testing.assert_allclose(getattr(found, name), getattr(wanted, name), rtol=0, atol=atol)
    for name, field in wanted.fields.items():
        np.testing.assert_allclose(found.fields[name], field, rtol=0, atol=atol)


def trailing(data):
    arrays = {name: getattr(data, name)[0].numpy() for name in ("g", "K", "alpha", "beta")}
    arrays |= {name: np.moveaxis(arrays[name], (0, 1), (3, 4)) for name in "gK"}
    return arrays | {"beta": np.moveaxis(arrays["beta"], 0, 3)}


def packed(data, axis):
    fields = foreign.components(data)
    tensors = {n: [v for k, v in fields.items() if k[0] == n.lower()] for n in "gK"}
    gauge = {"lapse": fields["alp"], "shift": data.beta[0].numpy()}
    return {name: np.stack(parts, axis) for name, parts in tensors.items()} | gauge


LAYOUTS = {
    "components": foreign.components,
    "bssn": foreign.bssn,
    "trailing": trailing,
    "packed first": lambda data: packed(data, 0),
    "packed last": lambda data: packed(data, -1),
}
CONTAINERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "a.h5": lambda path, arrays: h5py.File(path, "w").update(arrays),
    "five.mat": scipy.io.savemat,
    "seven.mat": foreign.write_matlab_73,
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_in_every_container(layout, container):
    for seed, shape in enumerate([(4, 5, 7), (8, 1, 1), (1, 1, 5), (4, 1, 2)]):
        data = curved_slice(seed, shape, gauge=True)
        CONTAINERS[container](Path(container), LAYOUTS[layout](data) | {"L": np.array(data.box)})
        assert_same(read(container), data)


def test_three_points_are_not_taken_for_indices():
    data = curved_slice(1, (3, 3, 4), gauge=True)
    np.savez("a.npz", **trailing(data), box=data.box)
    assert_same(read("a.npz"), data)


def test_assumptions_and_ignored_fields_are_named_and_flags_replace_them(cli):
    arrays = {name: field.T for name, field in foreign.components(DATA, "lapse").items()}
    np.savez("a.npz", **arrays, temperature=np.zeros(3), notes=np.array([{}], dtype=object))
    _, said, _ = cli("check", "a.npz")
    assert all(word in said for word in ("(--box)", "(--axes)", "ignored temperature, notes"))
    assert_same(read("a.npz", axes="zyx", box=DATA.box), DATA)
    _, said, _ = cli("check", "a.npz", "--axes", "ZYX", "--box", 1)
    assert "Assumed" not in said and "8 x 9 x 10 points" in said


@pytest.mark.parametrize("seed", range(12))
def test_any_split_of_carpets_grid_comes_back(seed):
    random = np.random.default_rng(seed)
    data = curved_slice(seed, tuple(random.integers(5, 9, 3).tolist()), gauge=True)
    cuts = [sorted(random.choice(range(1, n), random.integers(3), replace=False)) for n in data.n]
    boundary, ghosts, endpoint, by_process = random.integers([4, 4, 2, 2]).tolist()
    foreign.write_carpet(
        Path("run/admbase.h5"), foreign.adm(data), data.box, boundary=boundary, cuts=cuts,
        ghosts=ghosts, endpoint=endpoint, by_process=by_process,
    )  # fmt: skip
    assert_same(read("run"), data, atol=0)


@pytest.mark.parametrize("waves", [0, 1, 2])
@pytest.mark.parametrize("boundary", [0, 3])
def test_values_that_repeat_by_symmetry_keep_their_points(waves, boundary):
    g = np.eye(3)[..., None, None, None] * np.ones((1, 1, 16))
    g[0, 0] += 0.1 * np.cos(2 * np.pi * waves * (np.arange(16) + 0.5) / 16)
    data = offshell.Slice(g, 0 * g, box=1)
    foreign.write_carpet(Path("admbase.h5"), foreign.adm(data), data.box, boundary=boundary)
    assert_same(read("admbase.h5"), data)


def test_the_parameters_say_that_a_uniform_interior_repeats_its_endpoint():
    flat = offshell.initial_data("flat", n=4, device="cpu")
    lines = [f"CoordBase::boundary_shiftout_{a}_{s} = 1" for a in "xyz" for s in ("lower", "upper")]
    foreign.write_carpet(
        Path("a.h5"), foreign.adm(flat), flat.box, endpoint=True, parameters="\n".join(lines)
    )
    assert_same(read("a.h5"), flat)


def test_restarts_indices_checkpoints_and_half_written_files(cli):
    later, stale = curved_slice(1, DATA.n, gauge=True), curved_slice(2, DATA.n, gauge=True)
    first, second = (Path(f"sim/output-000{number}/sim") for number in (0, 1))
    for path, data, iteration in [
        (first / "it0.h5", DATA, 0),
        (first / "it100.h5", stale, 100),
        (second / "admbase.h5", later, 100),
        (second / "admbase.idx.h5", stale, 100),
        (second / "checkpoint.chkpt.it_150.h5", stale, 150),
    ]:
        foreign.write_carpet(path, foreign.adm(data), data.box, iteration)
    begun = {"ADMBASE::gxx": np.ones(DATA.n), "HYDROBASE::temperature": np.ones(DATA.n)}
    foreign.write_carpet(second / "admbase.h5", begun, DATA.box, 200)
    (second / "other.h5").write_bytes((second / "admbase.h5").read_bytes()[:3000])
    assert_same(read("sim"), later)
    assert_same(read(first / "it0.h5"), DATA)
    assert_same(read(second / "checkpoint.chkpt.it_150.h5"), stale)
    assert cli("run", "--data", "sim", "--t-end", 0, "--out", "run")[0] == 0
    account = json.loads(Path("run/run.json").read_text())["read"]
    assert (account["iteration"], account["time"], account["cut"]) == (100, 1, [6, 6, 6])
    assert account["ignored"] == ["temperature"]
    assert "Iteration 200 is incomplete" in account["assumed"][0]
    assert offshell.resume("run", t_end=0.04).environment["read"] == account


def test_a_needed_file_that_is_damaged_or_absent_is_named():
    cuts = ((), (), (3, 6))
    foreign.write_carpet(Path("run/a.h5"), foreign.adm(DATA), DATA.box, cuts=cuts, by_process=True)
    last = Path("run/a.file_2.h5")
    last.write_bytes(last.read_bytes()[:3000])
    with pytest.raises(offshell.InputError, match=r"is missing.*Damaged: a\.file_2\.h5"):
        read("run")


def test_two_runs_in_one_folder_are_not_mixed():
    other = curved_slice(1, DATA.n, gauge=True)
    for name, data in (("a.h5", DATA), ("b.h5", other)):
        foreign.write_carpet(Path(name), foreign.adm(data), data.box)
    assert_same(read("b.h5"), other)
    with pytest.raises(offshell.InputError, match="disagree"):
        read(".")


def test_a_level_must_be_named_and_cover_the_box():
    fine = DATA.resample((16, 18, 20))
    foreign.write_carpet(Path("a.h5"), foreign.adm(DATA), DATA.box)
    foreign.write_carpet(Path("a.h5"), foreign.adm(fine), DATA.box, level=1)
    foreign.write_carpet(Path("a.h5"), foreign.adm(DATA), np.divide(DATA.box, 4), level=2)
    assert_same(read("a.h5", level=0), DATA)
    assert_same(read("a.h5", level=1), fine)
    for level, message in ((None, "--level"), (2, "only part of the box"), (3, "no level 3")):
        with pytest.raises(offshell.InputError, match=message):
            read("a.h5", level=level)


def test_a_file_that_another_program_is_writing_is_read():
    foreign.write_carpet(Path("a.h5"), foreign.adm(DATA), DATA.box)
    script = "import h5py; f = h5py.File('a.h5', 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as writer:
        writer.stdout.readline()
        assert_same(read("a.h5"), DATA)
        writer.communicate(b"\n")


def friedmann(**hydro):
    """Flat space with a Hubble rate of 1, in the Einstein Toolkit's units."""
    g = np.eye(3)[..., None, None, None] * np.ones((4, 4, 4))
    fields = foreign.adm(offshell.Slice(g, -g, box=1))
    fields |= {f"HYDROBASE::{name}": np.broadcast_to(v, (4, 4, 4)) for name, v in hydro.items()}
    foreign.write_carpet(Path("sim.h5"), fields, (1, 1, 1))


CRITICAL = 3 / (8 * math.pi)


def test_dust_keeps_its_expansion():
    friedmann(rho=CRITICAL)
    assert offshell.project(read("sim.h5")).moved_K < 1e-12
    offshell.run(data="sim.h5", t_end=1, method="free", out="run")
    assert float(read("run/final.h5").g[0, 0, 0].mean()) == pytest.approx(2.5 ** (4 / 3), rel=1e-6)


def test_the_pressure_and_the_internal_energy_give_radiation():
    friedmann(rho=CRITICAL / 3, eps=2.0, press=CRITICAL / 3)
    data = read("sim.h5")
    assert float(data.matter.values["w"]) == pytest.approx(1 / 3)
    assert offshell.check(data).l2_h < 1e-14


@pytest.mark.parametrize(
    ("hydro", "message"),
    [
        ({"Bvec[0]": 1.0}, r"magnetic field, Bvec\[0\]"),
        ({"press": np.linspace(0, 0.01, 4)}, "only p = w ρ"),
    ],
)
def test_matter_that_cannot_be_modelled_is_refused_by_name(hydro, message):
    friedmann(rho=CRITICAL, **hydro)
    with pytest.raises(offshell.InputError, match=message):
        read("sim.h5")


def test_missing_matter_is_suspected(cli):
    friedmann()
    assert "matter or Λ is probably missing" in cli("check", "sim.h5")[2]
    assert "matter or Λ is probably missing" in cli("project", "sim.h5", "--out", "a.npz")[2]
    _, said, warned = cli("check", "sim.h5", "--Lambda", 3, "--json")
    assert json.loads(said)["l2_h"] < 1e-14 and "missing" not in warned
    assert not offshell.check(offshell.initial_data("paper", n=10)).warnings


def with_matter(seed, fluid):
    data = curved_slice(seed, (34, 6, 5), gauge=True)
    wave = data.g[0, 0, 1]
    fields = {"phi": 1 + wave, "phi_dot": 2 * wave}
    fields |= {"rho": 1 + wave, "vx": wave, "vy": -wave, "vz": 3 * wave} if fluid else {}
    matter = offshell.Matter(
        Lambda=0.3, potential="m * phi^2", w=0.2 if fluid else None, parameters={"m": 2}, kappa=2
    )
    arrays = data.g, data.K, data.alpha, data.beta
    return offshell.Slice(*arrays, box=np.divide(data.n, 4), matter=matter, fields=fields)


@pytest.mark.parametrize(
    ("layout", "path", "ghosts"),
    [
        ("carpet", "a.h5", None),
        ("carpet", "folder", 0),
        ("grchombo", "a.3d.hdf5", None),
        ("grchombo", "a.3d.hdf5", 3),
        ("aurel", "a.hdf5", None),
        ("aurel", "folder", None),
    ],
)
def test_every_export_comes_back_with_its_matter(layout, path, ghosts):
    data = with_matter(3, fluid=layout != "grchombo")
    offshell.write_slice(path, data, format=layout, ghosts=ghosts)
    back = read(path)
    assert_same(back, data)
    torch.testing.assert_close(offshell.check(back).l2_h, offshell.check(data).l2_h)
    with pytest.raises(offshell.InputError, match="never overwritten"):
        offshell.write_slice(path, data, format=layout)


def test_grchombos_cells_hold_the_values_at_their_centres(cli):
    offshell.write_slice("wave.npz", WAVE)
    assert cli("convert", "wave.npz", "a.hdf5", "--format", "grchombo")[0] == 2
    assert cli("convert", "wave.npz", "a.hdf5", "--format", "GRChombo", "--n", 24)[0] == 0
    with h5py.File("a.hdf5") as file:
        names = [file.attrs[f"component_{i}"].decode() for i in range(25)]
        cells = file["level_0/data:datatype=0"][()].reshape(25, 24, 24, 24)[:, 0, 0]
    fields, phase = dict(zip(names, cells, strict=True)), 2 * np.pi * (np.arange(24) + 0.5) / 24
    g_xx, slope = 1 - 0.1 * np.sin(phase), -0.2 * np.pi * np.cos(phase)
    np.testing.assert_allclose(fields["chi"], g_xx ** (-1 / 3), atol=1e-13)
    np.testing.assert_allclose(fields["Gamma1"], 2 / 3 * g_xx ** (-5 / 3) * slope, atol=1e-10)


def test_an_ensemble_is_exported_a_member_at_a_time(cli):
    data = curved_slice(0, 8, members=2)
    offshell.write_slice("two.npz", data)
    status, _, error = cli("project", "two.npz", "--out", "a.h5", "--format", "carpet")
    assert status == 2 and "--member" in error and not Path("a.h5").exists()
    assert cli("convert", "two.npz", "a.h5", "--format", "carpet", "--member", 1)[0] == 0
    torch.testing.assert_close(read("a.h5").g, data.g[1:])


@pytest.mark.parametrize(("suffix", "ghosts", "stated"), [("bp", 2, 1), ("h5", 2, 1), ("bp", 1, 0)])
def test_what_the_openpmd_library_writes_is_read(suffix, ghosts, stated):
    foreign.write_openpmd(f"run/sim.it00000004.{suffix}", DATA, 4, ghosts, stated)
    assert_same(read("run"), DATA)


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.silo", "Silo"), ("gxx.xyz.asc", "ASCII"), ("a.pkl", "never loaded"), ("a.npy", "savez")],
)
def test_other_formats_are_recognised(name, message):
    Path(name).write_bytes(b"anything")
    with pytest.raises(offshell.InputError, match=message):
        read(name)


@pytest.mark.parametrize("name", [*CONTAINERS, "carpet.h5", "grchombo.h5", "aurel.h5"])
def test_a_truncated_file_is_named(name):
    if name in CONTAINERS:
        CONTAINERS[name](Path(name), foreign.components(DATA))
    else:
        offshell.write_slice(name, with_matter(0, False), format=Path(name).stem)
    Path(name).write_bytes(Path(name).read_bytes()[:20000])
    with pytest.raises(offshell.InputError, match=name):
        read(name)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gxy": np.zeros((8, 9))}, r"gxy has the shape \(8, 9\)"),
        ({"kzz": np.full(DATA.n, np.nan)}, "kzz is not finite"),
    ],
)
def test_a_bad_component_is_named(change, message):
    np.savez("a.npz", **foreign.components(DATA) | change)
    with pytest.raises(offshell.InputError, match=f"a.npz: {message}"):
        read("a.npz")


def test_a_header_that_promises_too_much_is_refused():
    offshell.write_slice("a.h5", with_matter(0, False), format="grchombo")
    with h5py.File("a.h5", "a") as file:
        huge = np.array((0, 0, 0, 9999, 9999, 9999), file["level_0/boxes"].dtype)
        del file["level_0/boxes"]
        file["level_0"].attrs["prob_domain"], file["level_0/boxes"] = huge, huge[None]
    with pytest.raises(offshell.InputError, match="past the limit"):
        read("a.h5")


@pytest.mark.parametrize("thin", [2, 3, 4, 5])
def test_thin_axes_run_like_none(thin):
    line, slab = (
        offshell.evolve(d, t_end=0.1, dt=0.01) for d in (WAVE, WAVE.resample((16, thin, 4)))
    )
    torch.testing.assert_close(slab.final.g[..., :1, :1], line.final.g, rtol=0, atol=1e-10)


def test_yt_reads_our_grchombo_export(caplog):
    import yt

    x = np.arange(8).reshape(-1, 1, 1) * np.pi / 4 + np.zeros((8, 8, 8))
    unit = np.eye(3).reshape(3, 3, 1, 1, 1)
    data = offshell.Slice(unit + 0 * x, unit * np.sin(x) / 3)
    offshell.write_slice("out.hdf5", data, format="grchombo")
    dataset = yt.load("out.hdf5")
    grid = dataset.covering_grid(0, [0, 0, 0], [8, 8, 8])
    assert np.abs(grid["chombo", "K"].value - np.sin(x + np.pi / 8)).max() < 1e-14
    with h5py.File("out.hdf5") as file:
        assert "box" not in file.attrs  # Chombo would read it into six integers.
    offshell.write_slice("odd.hdf5", data.resample(6), format="grchombo", ghosts=5)
    assert "at most 3 ghost cells" in caplog.text
    assert "multiple of 4" in caplog.text
