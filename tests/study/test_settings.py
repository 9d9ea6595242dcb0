from pathlib import Path

import numpy as np
import pytest

import torch_offshell as offshell
from torch_offshell.study.plan import Plan
from torch_offshell.study.settings.loading import load
from torch_offshell.study.settings.resolution import resolve
from torch_offshell.study.settings.source import Source
from torch_offshell.study.settings.table import read_table

WANTED = {"A": [0.03, -0.025], "eps1": [0.004, 0.02]}


def members(source=None, **flags):
    study = load(source, flags)
    return Plan(resolve(study, Source(study), flags)).members


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("A,eps1\n0.03,0.004\n-0.025,0.02", "utf-8"),
        ("A;eps1\r\n0,03;4,00E-03\r\n-0,025;0,02\r\n;\r\n", "utf-8-sig"),
        ("sep=;\rA;Eps_1;\r0.03;0.004;\r-0.025;0.02;\r", "cp1252"),
        ('"A","eps1"\n"0,03","0,004"\n"-0,025","0,02"\n', "utf-8"),
        ("# A  eps1\n3.0e-02   4d-3\n# a remark\n-2.5e-02  .02\n", "utf-8"),
        (",A,eps1\n0,0.03,0.004\n1,-0.025,0.02\n", "utf-8"),
        ('A "long scan, over eps1\n\n a , EPS 1 \n0.03, 0.004\n\n-0.025, 0.02\n', "utf-8"),
        ("A\tε₁\r\n0.03\t0.004\r\n−0.025\t0.02\r\n", "utf-16"),
        ("A\tϵ1\n0.03\t0.004\n-0.025\t0.02\n", "utf-16-be"),
        ("| A | epsilon1 |\n|---|---|\n| 0.03 | 0.004 |\n| -0.025 | 0.02 |\n", "utf-32"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(text, encoding):
    Path("t.csv").write_bytes(text.encode(encoding))
    assert read_table(Path("t.csv")) == WANTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A,eps1\n1,2\n3,\n", "row 3, column eps1: the cell is empty"),
        ("A,eps1\n\n1\n", "row 3, column eps1: the cell is empty"),
        ("A,esp1\n1,2\n", "'esp1'. Did you mean 'eps1'"),
        ("A,eps1\n1,2\n#N/A,2\n", "row 3, column A"),
        ("A,eps1\n1,nan\n", "row 2, column eps1: 'nan' is not a finite number"),
        ("A,eps1\n0,02,0,01\n", "row 2: there are 4 cells under 2 titles"),
        ("A,a\n1,2\n", "twice"),
        ("label,A\nx,1\ny,2\nTotal,3\n", "row 4: this looks like a total"),
        ("A,eps1\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        ('A,label\n1,x\n2,"open\n3,y\n', "well-formed"),
        ("A,amplitude\n1,2\n", "amplitude is not a parameter of the data paper"),
        ("A,status\n1,new\n", "Rename it"),
    ],
)
def test_a_faulty_table_is_refused_with_its_row_or_column(text, message):
    Path("t.csv").write_text(text)
    with pytest.raises(offshell.InputError, match=message):
        members(members="t.csv")


def test_a_table_keeps_its_labels_and_multiplies_with_lists():
    Path("t.csv").write_text("label,A\n#1,0.1\n007,0.2\n")
    found = members(members="t.csv", rate="1,2", method="free,paper")
    assert found["label"].tolist() == ["#1", "#1", "007", "007"] * 2
    assert found["rate"].tolist() == [1, 2] * 4
    assert found["method"].tolist() == ["free"] * 4 + ["paper"] * 4


def test_the_ensemble_is_the_product_of_lists_and_ranges():
    found = members(A="-0.02,0.02", eps1="-0.01:0.02:4")
    assert found["A"].tolist() == [-0.02] * 4 + [0.02] * 4
    assert found["eps1"].tolist() == [-0.01, 0, 0.01, 0.02] * 2
    assert set(found["eps2"]) == {0.0005}


def test_a_sobol_sample_is_seeded_and_stratified():
    first, again, other = (members(sobol=8, A="0:8", eps1="1:2", sobol_seed=s) for s in (1, 1, 2))
    assert sorted(first["A"].astype(int)) == list(range(8))
    assert np.array_equal(first["eps1"], again["eps1"])
    assert not np.array_equal(first["eps1"], other["eps1"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_study_file_reads_however_it_was_saved_and_flags_override_it(encoding):
    Path("sub").mkdir()
    Path("sub/t.csv").write_text("eps1\n0.5\n")
    text = 'A = [1, 2]  # ε\r\nt-end = 3\r\nrate = 5\r\nmembers = "t.csv"\r\n'
    Path("sub/s.toml").write_bytes(text.encode(encoding))
    found = members("sub/s.toml", rate="7")
    assert [found[name].tolist() for name in ("A", "eps1", "rate")] == [[1, 2], [0.5] * 2, [7, 7]]


@pytest.mark.parametrize(
    ("law", "wanted"),
    [
        ('law = "frozen"', (0, 0)),
        ("rate_h = 1\nrate_m = 2", (1, 2)),
        ('law = "diffusion"\ndiffusivity = 0.3\nA = 0.02\neps1 = 0', (None, 0.6)),
    ],
)
def test_every_law_is_reachable_from_a_study_file(law, wanted):
    Path("s.toml").write_text(f"n = 14\nt_end = 0.08\n{law}\n")
    run = offshell.run("s.toml")
    for which, rate in zip("hm", wanted, strict=True):
        if rate is not None:
            assert run.members[f"decay_rate_{which}"][0] == pytest.approx(rate, abs=1e-4)


def test_the_stored_study_repeats_the_run():
    first = offshell.run(sobol=2, A="0:0.1", noise=1e-6, seed=[1, 2], n=8, t_end=0.08)
    second = offshell.run(first.path / "study.toml")
    for name in ("study.toml", "members.csv", "norms.csv"):
        assert (second.path / name).read_bytes() == (first.path / name).read_bytes()
