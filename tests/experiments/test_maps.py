"""Maps of β, the file for ParaView, one kept analysis, and a user's own part of a report."""

import base64
import html
import io
import re
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import U, cli, mlflow_runs, write
from maps import FIELDS, judged
from meshes import BEAM, FRAME, SOLID, cantilever
from PIL import Image
from scipy.special import ndtr

import pfail as pf
from pfail.pictures import painting, scene
from pfail.pictures.picture import governing_map
from pfail.problem.mesh import Cells, MeshShape


def text_of(path):
    page = Path(path).read_text(encoding="utf-8").partition("<body>")[2]
    return html.unescape(re.sub(r"<script>.*</script>|<[^>]*>", "", page, flags=re.S))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two-sided", "measured", "over-time"])
def test_each_places_interval_covers_its_exact_pf(name):
    covered, error, half_width = judged(*FIELDS[name](60, 3), seed=7)
    assert covered >= 0.9 and error < 0.1 and half_width < 0.5


@pytest.mark.slow
def test_a_beam_is_mapped_exported_solved_and_tracked():
    problem = cantilever(BEAM)
    result = pf.run(problem, seed=1, store="runs", cov=0.1)
    assert cli("export", "--store", "runs", "--output", "where.vtu").stdout.startswith("Wrote 6 fields")
    mesh = meshio.read("where.vtu")
    x, data = mesh.points[:, 0], mesh.point_data
    # The sag goes as P x² (3 L − x), with P normal, so that each node's β is known.
    sag = x**2 * (3 - x) / 2 * pf.solve(problem, "means", "tip", store=None).rows[0]["solver"] / 100
    near = x > 0.85
    assert data["beta_sag"][near] == pytest.approx((0.0175 / sag[near] - 100) / 15, abs=0.04)
    assert data["pf_sag"] == pytest.approx(ndtr(-data["beta_sag"]))
    assert np.abs(data["w_at_means"]) == pytest.approx(100 * sag, abs=2e-4)
    assert np.abs(data["w_at_design_point"]).max() == pytest.approx(0.0175, rel=2e-3)
    assert result.details["places"]["sag"][0]["at"] == pytest.approx([1, 0, 0], abs=0.02)

    solved = pf.solve(problem, output="one", store="runs")
    assert solved.rows[0]["solver"] == pytest.approx(0.0175, rel=2e-3) and abs(solved.rows[0]["miss"]) < 2e-3
    assert {"job.inp", "job.frd", "point.csv"} <= {path.name for path in Path("one").iterdir()}
    for folder in ("means", "again"):  # the second is in the store, and must be solved all the same
        assert pf.solve(problem, "means", folder, store="runs").solver_runs == 1
    assert pf.export("runs", "calls.csv") == result.calls + 1  # the run had begun at the means
    with pytest.raises(pf.InputError, match="might be lost"):
        pf.solve(problem, output="one", store="runs")
    text = text_of(pf.report(store="runs", tracking=False))
    assert text.index("the check 'sag' governs") < text.index("Where it fails") < text.index("(1, 0, 0)")
    assert text.count("One analysis at the means") == text.count("One analysis at the design point") == 1
    _, [run] = mlflow_runs("runs", problem.name)
    assert Image.open(next(Path("runs").rglob(f"{run.info.run_id}/artifacts/where.png"))).width > 500


def test_a_frames_map_marks_the_column_that_governs():
    write("frame.py", FRAME)
    solver = pf.OpenSees("frame.py", output={"force": {"file": "force.out", "columns": "all"}})
    loads = {"H": pf.Normal(mean=100, std=20), "V": pf.Normal(mean=200, std=30)}
    result = pf.run(pf.Problem(loads, solver, checks={"axial": "max(abs(force)) <= 330"}), seed=1, cov=0.1)
    picture = governing_map(result)
    assert len(picture.scene.pieces) == 3 and picture.marks[0].place.startswith("element 3")
    assert picture.shades.tolist() == pytest.approx([0, 0, 1], abs=0.01)


def test_a_solid_is_drawn_by_its_outer_faces_and_worst_at_its_support():
    result = pf.run(cantilever(SOLID), seed=1, cov=0.1)
    picture = governing_map(result)
    assert len(picture.scene.pieces) == 2 * 4 + 4 * 2 * 10 and picture.marks[0].at[0] < 0.15


def test_a_mesh_past_the_cap_keeps_its_one_bad_node():
    side = 190
    x, y = np.divmod(np.arange(side**2), side)
    first = np.flatnonzero((x < side - 1) & (y < side - 1))[:, None]
    quads = Cells(np.arange(len(first)), first + [0, 1, side + 1, side])
    mesh = MeshShape(np.arange(side**2), np.column_stack([x, y, 0 * x]).astype(float), {"quad": quads})
    drawn, values = scene.Scene.of(mesh, np.ones(side**2, dtype=bool)), np.zeros(side**2)
    values[12_345] = 1
    assert len(drawn.pieces) <= scene.MOST_PIECES < len(first)
    assert drawn.severest(values, np.full(len(first), np.nan)).max() == 1


def test_the_colours_darken_steadily_in_grey():
    assert (np.diff(painting.palette() @ [0.2126, 0.7152, 0.0722]) < 0).all()


def test_an_array_with_no_mesh_is_plotted_along_its_axis_and_has_no_vtu():
    pf.run(FIELDS["two-sided"](40, 3)[0], seed=1, store="runs", tracking=False, cov=0.1)
    assert "β for c, place by place" in text_of(pf.report(store="runs", tracking=False))
    with pytest.raises(pf.InputError, match="no mesh"):
        pf.export("runs", "where.vtu")
    pf.run(pf.load("linear"), "form", store="runs", tracking=False)
    with pytest.raises(pf.InputError, match="has no maps"):
        pf.export("runs", "where.vtu")


def test_solve_needs_a_run_only_for_a_design_point():
    problem = pf.Problem({"a": pf.LogNormal(mean=2, cov=0.2), "b": U}, "a + b", 6)
    assert pf.solve(problem, "means", "means").rows == [{"quantity": "response", "unit": None, "solver": 2, "limit": 6}]
    with pytest.raises(pf.InputError, match="Run it first"):
        pf.solve(problem)
    pf.run(problem, "form", store="pfail-runs", tracking=False)
    assert pf.solve(problem).rows[0]["solver"] == pytest.approx(6, rel=1e-3)


def test_a_users_own_job_notes_and_pictures_are_on_the_page():
    buffer = io.BytesIO()
    Image.new("RGB", (4, 4)).save(buffer, "png")
    Path("mesh.png").write_bytes(buffer.getvalue())
    stated = '[report]\njob = 4711\nrevision = "A"\nnotes = ["<b>Halved</b>"]\npictures = { "mesh.png" = "Mesh study" }'
    write("p.toml", f'limit_state = "3 - a"\n[variables]\na = {{ dist = "normal", mean = 0, std = 1 }}\n{stated}')
    result = pf.run(pf.load("p.toml"), "form")
    page = pf.report(result, revision="B", clause="EN 1990, B3")
    assert all(x in text_of(page) for x in ("Job 4711", "Revision B", "EN 1990, B3", "<b>Halved</b>", "Mesh study"))
    assert base64.b64encode(buffer.getvalue()).decode() in page.read_text(encoding="utf-8")
    Path("large.png").write_bytes(bytes(4_000_001))
    for name, said in (("lost.png", "cannot be read"), ("p.toml", "Save the picture as"), ("large.png", "pass 4 MB")):
        with pytest.raises(pf.InputError, match=said):
            pf.report(result, pictures=[name])


@pytest.mark.parametrize("stated", [{"response": {"sag": "P"}, "capacity": 2}, {"limit_state": {"sag": "2 - P"}}])
def test_a_run_whose_only_response_has_a_name_ends(stated):
    result = pf.run(pf.Problem({"P": pf.Normal(mean=0, std=1)}, **stated), seed=1)
    assert result.beta == pytest.approx(2, abs=0.03)


def test_a_plane_across_a_kink_does_not_push_the_other_places_out_of_the_samples():
    problem, exact = FIELDS["two-sided"]()
    for seed in (4001, 4002):
        assert judged(problem, exact, seed)[2] < 0.3
