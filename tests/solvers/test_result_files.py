"""Mesh files, tables and .frd files under any command, and steps around a solver."""

import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import EXAMPLES, write

import pfail as pf
from pfail.solvers import contract

X = {"x": np.array([2.0])}
BAR = Path(contract.__file__).with_name("contract_decks") / "calculix.inp"


def read(source, **rule):
    name = f"result{Path(source).suffix}"
    return pf.Command(
        ["sh", "-c", f"cp {Path(source).absolute()} {name}", "{{x}}"], output={"file": name} | rule
    ).solve(X)


@pytest.fixture
def mesh():
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
    fields = {"damage": points @ [1, -3, 0], "u": points * [3, 4, 0]}
    stress = [np.array([[0, 0, 0, 0, 0, 0], [0, 0, 0, 0, 5, 0.0]])]
    meshio.Mesh(points, [("triangle", [[0, 1, 2], [0, 2, 3]])], fields, {"stress": stress}).write("mesh.vtu")
    return "mesh.vtu"


@pytest.mark.parametrize(
    ("rule", "peak"),
    [
        ({"field": "damage"}, 3),
        ({"field": "u", "component": "magnitude"}, 5),
        ({"field": "stress", "component": "yz"}, 5),
        ({"field": "stress", "component": "mises"}, 5 * 3**0.5),
        ({"field": "damage", "points": [[0.5, 0.75]]}, 1.75),
    ],
)
def test_a_mesh_file(mesh, rule, peak):
    assert read(mesh, **rule).values[0, 0] == pytest.approx(peak)


def test_what_a_mesh_file_lacks_is_named(mesh):
    assert "damage" in read(mesh, field="damge").faults[0].message
    assert "component" in read(mesh, field="u").faults[0].message
    assert "far outside" in read(mesh, field="damage", points=[[500, 0]]).faults[0].message
    write("cut.vtu", Path(mesh).read_text()[:-200])
    assert read("cut.vtu", field="damage").faults[0].fatal


@pytest.mark.parametrize(
    "text",
    [
        "time,a,b\n10,1.5,-2.5\n20,0.5,1\n",
        "\ufeffTime;a;b\r\n10;1,5;-2,5\r\n20;0,5;1\r\n",
        '"Time (s)","a","b"\ns,mm,mm\n10,1.5,-2.5\n20,0.5,1\n',
        '"time","a","b",\n"10","1.5","-2.5",\n"20","0.5","1",\n',
        "# t a b\n1.0D1  1.5 -2.5\n\n2.0D1 .5 1\n",
        "t\ta\tb\n10\t1.5\t-2.5\n20\t0.5\t1",
    ],
)
def test_a_table_as_programs_write_it(text):
    Path("table.out").write_bytes(text.encode())
    assert read("table.out", columns="all").values[0, 0] == 2.5
    assert read("table.out", columns="a", over="end").values[0, 0] == 0.5


def test_a_table_that_is_in_doubt_gives_no_number():
    assert "may be the time" in read(write("t.out", "1 0.1\n2 0.2\n"), columns="all").faults[0].message
    assert read("t.out", columns="all", time=True).values[0, 0] == 0.2
    assert read(write("cut.out", "1 2 3\n4 5"), columns=2).faults[0].fatal
    assert "finite" in read(write("nan.out", "1 nan\n2 3\n"), columns=2).faults[0].message


def test_a_command_reads_an_frd_beside_a_pattern():
    write("bar.inp", BAR.read_text().replace("*END STEP", "*NODE FILE, OUTPUT=2D\nU\n*END STEP"))
    outputs = {"u": {"file": "bar.frd", "displacement": "all"}, "n": {"pattern": r"nodes: +(\d+)"}}
    solver = pf.Command("ccx -i bar", templates=["bar.inp"], output=outputs, success="Job finished")
    variables = {"E": 2e11, "P": pf.Normal(mean=1e4, std=1e3)}
    result = pf.run(pf.Problem(variables, solver, checks={"sag": "max(u) <= 1.3e-4 + 0 * n"}), seed=1, tracking=False)
    assert result.pf == pytest.approx(1.35e-3, rel=0.1)
    assert result.details["places"]["sag"][0] | {"share": 1} == {
        "output": "u",
        "index": 2,
        "place": "node 30",
        "share": 1,
        "at": [2, 0, 0],
    }


def test_steps_run_in_order_and_one_that_fails_is_named():
    steps = {"before": ["sh -c 'echo {{x}} > a'", "cp a b"], "after": "cp c d"}
    assert pf.Command("cp b c", output={"file": "d", "columns": 1}, **steps).solve(X).values[0, 0] == 2
    [fault] = pf.Command("cp a c", output={"file": "d", "columns": 1}, before="false {{x:d}}").solve(X).faults.values()
    assert "its step 'false 2' ended" in fault.message


@pytest.mark.slow
def test_a_remeshed_disc_fails_at_its_bore():
    shutil.copytree(EXAMPLES / "gmsh-disc", "disc")
    write("disc/mesh.inp", "*NODE\n1, 0, 0, 0\n")
    result = pf.run(pf.load("disc/problem.toml"), seed=1, tracking=False)
    assert result.pf == pytest.approx(4.05e-4, rel=0.06)
    [places] = result.details["places"].values()
    assert all(np.linalg.norm(place["at"]) == pytest.approx(0.08, rel=0.2) for place in places)


def test_fixed_points_give_the_same_field_on_any_mesh():
    radii, bores, rim, speed = np.array([0.1, 0.2, 0.3]), np.array([[0.07], [0.09]]), 0.4, 500
    rule = {"stress": "all", "component": "yy", "points": [[radius, 0] for radius in radii]}
    steps = {"templates": ["disc.geo"], "before": "gmsh -2 disc.geo -o mesh.inp"}
    solver = pf.CalculiX("disc.inp", output=rule, folder=EXAMPLES / "gmsh-disc", **steps)
    outputs = solver.solve({"bore": bores[:, 0], "rim": np.full(2, rim), "speed": np.full(2, speed)}).outputs
    hoop = 7850 * speed**2 / 8 * (3.3 * (rim**2 + bores**2 + (rim * bores / radii) ** 2) - 1.9 * radii**2)
    assert np.array([own["response"] for own in outputs]) == pytest.approx(hoop, rel=0.01)


def test_a_number_is_refused_once_the_mesh_has_changed():
    steps = {"before": "gmsh -2 disc.geo -o mesh.inp", "folder": EXAMPLES / "gmsh-disc"}
    with pytest.raises(pf.InputError, match="disc.geo has markers"):
        pf.CalculiX("disc.inp", output={"displacement": 100}, **steps)
    solver = pf.CalculiX("disc.inp", output={"displacement": 100}, templates=["disc.geo"], **steps)
    faults = solver.solve({"bore": np.array([0.07, 0.09]), "rim": np.full(2, 0.4), "speed": np.full(2, 500)}).faults
    assert list(faults) == [1] and faults[1].fatal and "mesh changes" in faults[1].message


def test_calculix_reads_all_nodes_or_a_list_with_their_coordinates():
    outputs = {"every": {"displacement": "all", "component": "x"}, "two": {"displacement": [20, 30]}}
    [own] = pf.CalculiX(BAR, output=outputs).solve({"E": np.array([2e11]), "P": np.array([1e4])}).outputs
    assert own["every"] == pytest.approx(5e-5 * own["every.at_x"]) and own["every.node"].tolist() == [10, 20, 30]
    assert own["two.node"].tolist() == [20, 30]


def from_a_table(text, columns="all", program="cp table.txt out.csv", **options):
    write("table.txt", text)
    output = {"file": "out.csv", "columns": columns}
    return pf.Command(["sh", "-c", program, "{{x}}"], files=["table.txt"], output=output, **options)


@pytest.mark.parametrize("heading", ["time_s", "TotalTime", "Zeit", "load factor", "czas"])
def test_a_first_column_that_may_be_the_time_is_not_taken_for_the_response(heading):
    solver = from_a_table(f"{heading},u\n2,0.01\n6,0.03\n10,0.02\n")
    assert "may be the time" in solver.solve({"x": np.ones(1)}).faults[0].message


def test_a_table_may_have_fortrans_exponent_with_no_letter():
    assert from_a_table("u,v\n0.5,1.0-100\n", "v").solve({"x": np.ones(1)}).values[0, 0] == 1e-100


def test_a_table_that_the_solver_did_not_write_is_no_answer():
    write("out.csv", "time,u\n1,{{x}}\n")
    solver = from_a_table("", "u", "true", templates=["out.csv"])
    assert "wrote no file" in solver.solve({"x": np.ones(1)}).faults[0].message
