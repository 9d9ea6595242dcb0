"""Searches for thresholds, and functions that are given by tables."""

import math
from pathlib import Path

import numpy as np
import pytest

import torch_offshell as offshell
from torch_offshell.study.brackets import Bracket, Trial, verdict
from torch_offshell.study.settings.functions import tabulated

UNIVERSE = """
n = 1
method = "free"
t_end = 1
accuracy = 1e-7
dt = 0.5
[parameters]
level = [0.5, 0.6, 5]
[initial]
rho = "3 * h^2"
trace_K = "-3 * h"
"""


def test_a_search_finds_each_threshold_within_its_error_and_goes_on_where_it_stopped(cli):
    Path("dust.toml").write_text(UNIVERSE)
    command = (
        "search dust.toml --over h=0.5:1.5 --outcome efolds>level --width 0.02 --out s".split()
    )
    status, printed, _ = cli(*command)
    assert status == 0
    assert "the ends do not differ" in printed
    first = Path("s/round-1/members.csv").stat().st_mtime_ns
    Path("s/finer/final.h5").unlink()
    question = {"outcome": "efolds>level", "width": 0.02, "out": "s"}
    table = offshell.search("dust.toml", over={"h": (0.5, 1.5)}, **question)
    exact = (np.exp(1.5 * table["level"][:2]) - 1) / 1.5
    assert (np.abs(table["threshold"][:2] - exact) < table["error"][:2]).all()
    assert table["error"][:2].max() < 0.02
    assert math.isnan(table["threshold"][2])
    assert Path("s/round-1/members.csv").stat().st_mtime_ns == first
    assert Path("s/thresholds.png").stat().st_size > 1000
    with pytest.raises(offshell.InputError, match="another search"):
        offshell.search("dust.toml", over="h=0.5:2", **question)


def searched(outcome, finer=None, parts=8):
    bracket = Bracket(0, 1)
    while values := bracket.next_values(parts, 1e-3):
        bracket = bracket.narrowed([Trial(v, float(outcome(v)), True) for v in values])
    return verdict(
        bracket,
        [Trial(v, float((finer or outcome)(v)), True) for v in bracket.ladder(0, 1, range(8))],
    )


def test_the_verdicts_of_a_search():
    value, error, said = searched(lambda v: v > 0.3, lambda v: v > 0.31)
    assert (said, abs(value - 0.3) < 1e-3, 0.01 < error < 0.03) == ("found", True, True)
    value, error, said = searched(lambda v: math.nan if 0.29 < v < 0.33 else v > 0.3)
    assert "failed" in said
    assert value - error < 0.29 < 0.33 < value + error
    assert "more than once" in searched(lambda v: 0.3 < v < 0.6)[2]
    value, error, said = searched(lambda v: 0.3 < v < 0.35 or v > 0.4, parts=4)
    assert said.startswith("found; the outcome changes more than once")
    assert value - error < 0.3 < 0.4 < value + error
    assert "does not bear out" in searched(lambda v: v > 0.3, lambda v: True)[2]
    assert searched(lambda v: math.nan)[2] == "every member failed"


SAVED = {
    "plain": "1,2.5\n2,4\n3,0.001\n",
    "Excel": "\ufeffphi,V\r\n1,2.5\r\n2,4\r\n3,1.00E-03\r\n,\r\n",
    "German": "sep=;\nphi;V\n1;2,5\n2;4\n3;0,001\n",
    "quoted": '"phi","V"\n"1","2,5"\n"2","4"\n"3","0,001"',
    "tabs, descending": "My potential\n\nphi\tV\n3\t0,001\n2\t4\n1\t2,5\n",
    "NumPy": "# phi V\n 1.0e+00   2.5e+00\n 2.0e+00   4.0e+00\n# the end\n 3.0e+00   1.0e-03\n",
    "pandas": ",phi,V\n0,1,2.5\n1,2,4\n2,3,0.001\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_a_table_reads_however_it_was_saved(text, encoding):
    Path("V.csv").write_bytes(text.lstrip("\ufeff" * (encoding != "utf-8")).encode(encoding))
    assert tabulated("V", "V.csv") == {"x": [1, 2, 3], "y": [2.5, 4, 0.001]}


def test_columns_are_named_and_no_row_is_dropped():
    Path("pk.dat").write_text(
        "# P(k) at z=0\n#  1:k (h/Mpc)   2:d_b   3:P (Mpc/h)^3\n1 7 2\n2 8 3\n"
    )
    assert tabulated("P", {"file": "pk.dat", "x": "k", "y": "P"}) == {"x": [1, 2], "y": [2, 3]}
    with pytest.raises(offshell.InputError, match="name two"):
        tabulated("P", "pk.dat")
    for text in ("x,y\n1,2\n2,#DIV/0!\n3,4\n", "x,y\n1,\n2,3\n3,4\n"):
        Path("bad.csv").write_text(text)
        with pytest.raises(offshell.InputError, match="row"):
            tabulated("V", "bad.csv")


def test_a_potential_as_a_table_gives_the_efolds_of_its_formula():
    phi = np.linspace(-1, 6, 141)
    np.savetxt("V.csv", np.c_[phi, 3 * (1 - np.exp(-0.8 * phi)) ** 2], delimiter=",")
    settings = {"n": 1, "t_end": 40, "accuracy": 1e-9, "until": "mean(phi) < 0", "method": "free"}
    settings["initial"] = {"phi": "4", "trace_K": "-sqrt(3 * energy)"}
    formula = offshell.run(**settings, potential="3 * (1 - exp(-0.8 * phi))^2")
    table = offshell.run(**settings, potential="V(phi)", functions={"V": "V.csv"})
    assert formula.members["t_final"][0] < 40
    assert table.members["efolds"] == pytest.approx(formula.members["efolds"], abs=1e-6)
    with pytest.raises(offshell.InputError, match=r"from -1 to 6, but is asked for 8\b"):
        offshell.run(**settings, potential="V(2 * phi)", functions={"V": "V.csv"})
    Path("V.csv").unlink()
    again = offshell.run(table.path / "study.toml", t_end=0)
    assert again.norms["mean_energy"][0, 0] == table.norms["mean_energy"][0, 0]
    assert offshell.check(offshell.read_slice(table.path / "final.h5")).l2_h < 1e-8


def test_spectra_through_time_hold_each_shells_power():
    initial = {"phi": "1e-6 * cos(2 * x)", "gyy": "1 + 1e-6 * cos(x)", "gzz": "2 - gyy"}
    run = offshell.run(
        n=[12, 1, 1], initial=initial, spectra="phi,gravitational_waves", method="free", t_end=0.2
    )
    found, unit = offshell.load_run(run.path).histories, (2 * np.pi) ** 3 * 1e-12 / 4
    assert found["phi"][0, :, 1] / unit == pytest.approx(np.cos(2 * run.t) ** 2, abs=1e-5)
    assert found["gravitational_waves"][0, :, 0] / unit == pytest.approx(
        np.sin(run.t) ** 2 / 2, abs=1e-5
    )
    assert "data:image/png" in (run.path / "report.html").read_text(encoding="utf-8")
