"""Abaqus and Ansys against stand-ins, and every adapter against its contract."""

import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import write

import pfail as pf
from pfail.solvers import contract
from pfail.solvers.results import rst

DECKS = Path(contract.__file__).with_name("contract_decks")
POINT = {"E": np.array([2e11]), "P": np.array([1e4])}
ABAQUS = r"""
import re, sys
assert sys.argv[1:] == ["job=job", "input=job.inp", "interactive"]
deck = open("job.inp").read()
assert "*FILE FORMAT, ASCII\n*NODE FILE\n" in deck
if "*CLOAD" not in deck:
    open("job.dat", "w").write(" ***ERROR: Unknown keyword")
    sys.exit(1)
E, P = (float(re.search(rf"^{name} = (.*)", deck, re.M)[1]) for name in "EP")
nodes, elements = ([1, 2, 3], [1, 2]) if "*INSTANCE" in deck else ([10, 20, 30], [7, 9])
def word(x):
    if isinstance(x, int):
        return f"I{len(str(x)):2}{x}"
    return f"A{x:8}" if isinstance(x, str) else "D" + f"{x:22.15E}".replace("E", "D")
records = [[1921, "6.23-1"], *([1900, x, "T3D2", *nodes[k : k + 2]] for k, x in enumerate(elements))]
records += [[1901, node, float(k), 0.0, 0.0] for k, node in enumerate(nodes)] + [[2001]]
records += [[2000, 1.0, 1.0, 0.0, 0.0, 1, 1, 1]]
for element in elements:
    records += [[1, element, 1, 0, 0, "", 1, 0, 0, 0], [11, P / 1e-3]]
records += [[101, node, k * P / (E * 1e-3), 0.0, 0.0] for k, node in enumerate(nodes)]
records += [[104, nodes[0], -P, 0.0, 0.0], [2001]]
text = "".join("*" + "".join(map(word, [len(record) + 1, *record])) for record in records)
open("job.fil", "w").write("\n".join(text[k : k + 80] for k in range(0, len(text), 80)))
open("job.sta", "w").write(" THE ANALYSIS HAS COMPLETED SUCCESSFULLY\n")
"""
STATUS = "   1     1   1     0     3     3  0.400      0.400      0.4000\n   1     2   1U    0     5     5  0.400 \n"


def stand_in(source):
    path = Path(write("stand in.py", f"#!{sys.executable} -S\n{source}")).absolute()
    path.chmod(0o755)
    return str(path)


def writing(files, status=0):
    return stand_in(
        f"for name, text in {files!r}.items():\n    open(name, 'a').write(text)\nraise SystemExit({status})"
    )


@pytest.mark.parametrize(
    ("key", "program"), [("calculix", None), ("nastran", "mystran"), ("opensees", None), ("opensees", "OpenSees")]
)
def test_each_real_solver_meets_the_contract(key, program):
    clauses = contract.certified(key, program)
    assert len(clauses) >= 5 and all(clause.holds for clause in clauses), clauses


def test_the_contract_passes_a_right_solver_and_not_a_wrong_one():
    assert all(clause.holds for clause in contract.certified("abaqus", stand_in(ABAQUS)))
    failed = [x.text for x in contract.certified("abaqus", stand_in(ABAQUS.replace("-P,", "P,"))) if not x.holds]
    assert len(failed) == 1 and "reaction" in failed[0]


def test_an_assembly_is_read_in_the_decks_own_numbers():
    deck = (DECKS / "abaqus.inp").read_text().replace("*NODE,", "*INSTANCE, NAME=A, PART=B\n*NODE,")
    outputs = {"u": {"displacement": 30}, "s": {"mises": [9]}}
    solution = pf.Abaqus(write("bar.inp", deck), output=outputs, executable=stand_in(ABAQUS)).solve(POINT)
    assert solution.values[0] == pytest.approx([1e-4, 1e7])


@pytest.mark.parametrize(
    ("adapter", "files", "said", "is_fatal", "reached"),
    [
        (pf.Abaqus, {"stdout.log": "FlexNet Licensing error:-15,570"}, "no licence", True, None),
        (pf.Abaqus, {"job.sta": STATUS, "job.msg": "***ERROR: TOO MANY ATTEMPTS MADE FOR"}, "ATTEMPTS", False, 0.4),
        (pf.Abaqus, {"job.sta": STATUS, "job.msg": "***ERROR: TOO MANY INCREMENTS NEEDED"}, "raise INC", True, None),
        (pf.Abaqus, {"job.sta": STATUS, "job.fil": "*I"}, "before it finished", False, None),
        (
            pf.Abaqus,
            {"job.sta": "THE ANALYSIS HAS COMPLETED SUCCESSFULLY", "job.fil": "*I 13"},
            "cut short",
            True,
            None,
        ),
        (pf.Ansys, {"job.out": "ANSYS LICENSE MANAGER ERROR:\nCould not connect"}, "no licence", True, None),
        (pf.Nastran, {"job.log": "UFM 3060: unable to obtain a license"}, "no licence", True, None),
        (
            pf.Ansys,
            {
                "job.out": " *** TIME =   0.25000\n *** ERROR ***  CP = 1\n Solution not converged at time 0.5\n",
                "file.rst": "x",
            },
            "not converged",
            False,
            0.25,
        ),
        (pf.Ansys, {"job.out": "RUN COMPLETED", "file.rst": "no result"}, "cut short", True, None),
    ],
)
def test_an_ending_is_told_for_what_it_is(adapter, files, said, is_fatal, reached, monkeypatch):
    monkeypatch.setattr(rst, "require_reader", lambda: None)
    [deck] = DECKS.glob(f"{adapter.__name__.lower()}.*")
    [fault] = adapter(deck, output={"displacement": 30}, executable=writing(files)).solve(POINT).faults.values()
    assert said in fault.message and fault.fatal == is_fatal
    assert (fault.divergence and fault.divergence.reached) == reached


def test_ansys_gets_its_parameters_its_requests_and_its_files():
    write("steel.inp", "*set,e,7e10 ! modulus\n")
    write("job.out", "from a run by hand")
    deck = write("bar.dat", (DECKS / "ansys.dat").read_text().replace("E = 2e11", "/INPUT,steel,inp\n! P = 3"))
    echo = stand_in("import sys\nprint(*sys.argv[1:])")
    files = pf.Ansys(deck, output={"mises": "all"}, executable=echo).solve(POINT).faults[0].files
    assert files["stdout.log"] == b"-b -j file -i job.dat -o job.out\n" and "job.out" not in files
    assert files["steel.inp"] == b"*set,e,2.000000000000e+11 ! modulus\n"
    assert files["job.dat"].startswith(b"/BATCH\n/FCOMP,RST,0\n") and b"! P = 3\nP = 1.0000" in files["job.dat"]
    assert b"OUTRES,NSOL,ALL\nOUTRES,STRS,ALL\nSOLVE\n" in files["job.dat"]


def test_a_missing_extra_is_named_before_any_call(monkeypatch):
    monkeypatch.setitem(sys.modules, "ansys", None)
    solver = pf.Ansys(DECKS / "ansys.dat", output={"mises": "all"}, executable="none")
    with pytest.raises(pf.InputError, match=r"pfail\[ansys\]"):
        pf.run(pf.Problem({"E": pf.LogNormal(mean=2e11, cov=0.1)}, solver, 1), tracking=False)


def test_init_takes_up_the_parameters_of_abaqus():
    problem = pf.load(pf.init("problem.toml", DECKS / "abaqus.inp"))
    assert isinstance(problem.solver, pf.Abaqus) and problem.variables["E"].moments[0] == pytest.approx(2e11)
