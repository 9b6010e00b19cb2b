"""Every filled cell of a variables table is understood, or is named to the user."""

import zipfile
from pathlib import Path

import openpyxl
import pytest
from helpers import assert_near, write
from scipy import integrate, stats

import pfail as pf
from pfail.files.columns import Columns
from pfail.files.exceedance import read_exceedance

HEAD = ["name", "dist", "mean", "std"]


def load(table):
    return pf.load(write("p.toml", f'variables = "{table}"\nresponse = "S"\ncapacity = "R"'))


def with_column(heading, cell="15"):
    return load(write("v.csv", f"name,dist,mean,std,{heading}\nR,normal,17,1,{cell}\nS,normal,13,0.8,\n"))


def workbook(*rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save("v.xlsx")
    return load("v.xlsx")


def test_the_probability_with_a_left_truncation():
    exact = integrate.quad(lambda r: stats.truncnorm.pdf(r, -2, 99, 17) * stats.norm.sf(r, 13, 0.8), 15, 25)[0]
    result = pf.run(with_column("Left truncation"), seed=1)
    assert_near(result, exact)
    assert exact == pytest.approx(1.456e-4, rel=1e-3) and not result.warnings


@pytest.mark.parametrize(
    ("headings", "parameter"),
    [
        (
            "Left truncation|Min value|LB|Truncated below|Truncation (left)|Lower cut-off|x_min|Lower limit",
            "truncate_lower",
        ),
        ("Truncate right|Max. value|UB|Upper bound|trunc_max", "truncate_upper"),
        ("Offset|Shift", "shift"),
    ],
)
def test_other_names_of_a_column(headings, parameter):
    for heading in headings.split("|"):
        assert with_column(heading).variables["R"].parameters[parameter] == 15, heading


@pytest.mark.parametrize(
    "heading",
    ["Truncation", "Bias factor", "Correlation", "Param 3", "Mean (ln)", "Lower (×10³)", "Lower (sigmas)", "Lower (σ)"],
)
def test_a_number_that_would_change_the_problem_is_refused(heading):
    with pytest.raises(pf.InputError, match="v.csv"):
        with_column(heading)


@pytest.mark.parametrize(("heading", "cell"), [("Untergrenze", "15"), ("Active", "no"), ("Quantity", "4"), ("", "15")])
def test_any_other_filled_column_is_named_in_every_result(heading, cell):
    problem = with_column(heading, cell)
    for warnings in (pf.run(problem, "form").warnings, pf.check(problem).warnings):
        assert f"row 2: {f'the column {heading!r}' if heading else 'column 5'}" in warnings[0]


@pytest.mark.parametrize("heading", ["Unit", "Description", "Source", "Notes", "Reference", "No."])
def test_remarks_are_harmless(heading):
    assert not pf.run(with_column(heading, "3"), "form").warnings


@pytest.mark.parametrize(("value", "form"), [(10, '0" %"'), (10, "0\\%"), (0.1, "0%"), (0.1, '0.0%" of mean"')])
def test_a_cell_that_shows_ten_percent(value, form):
    rows = ["name", "dist", "mean", "cov"], ["R", "normal", 17, value], ["S", "normal", 13, 0.1]
    problem = workbook(*rows, change=lambda sheet: setattr(sheet["D2"], "number_format", form))
    assert problem.variables["R"].moments[1] == pytest.approx(1.7)


@pytest.mark.parametrize(("cell", "words"), [("=C2-2", "without its value"), ("#N/A", "#N/A"), ("#DIV/0!", "#DIV/0!")])
def test_a_formula_with_no_value_is_not_an_empty_cell(cell, words):
    with pytest.raises(pf.InputError, match=f"row 2.*'lower'.*{words}"):
        workbook([*HEAD, "lower"], ["R", "normal", 17, 1, cell], ["S", "normal", 13, 1])
    with pytest.raises(pf.InputError, match="row 3"):
        write("t.csv", "fy\n1\n#N/A\n3\n4\n5\n6")
        pf.load(
            write(
                "p.toml",
                'limit_state = "R"\n[variables]\nR = { dist = "normal", data = { file = "t.csv", column = "fy" } }',
            )
        )


def test_merged_cells_stray_cells_and_a_second_sheet():
    def change(sheet):
        sheet.merge_cells("E2:E3")
        sheet.parent.copy_worksheet(sheet)

    problem = workbook(
        [*HEAD, "lower"], ["R", "normal", 17, 1, 12], ["S", "normal", 13, 1, None, None, 4], change=change
    )
    assert problem.variables["S"].parameters["truncate_lower"] == 12
    assert "column 7" in problem.notes[0] and "Sheet Copy" in problem.notes[1]


def test_a_type_column_that_qualifies_the_distribution():
    with pytest.raises(pf.InputError, match="row 2.*gumbel-min"):
        load(write("v.csv", "name,distribution,type,mean,std\nR,gumbel,minima,17,1\nS,normal,load,13,1"))


@pytest.mark.parametrize(
    "headings",
    [
        "Mean,Std (relative)",
        "Value (5% fractile),Std",
        "Mean (of ln X),Std",
        "Mean (ksi),Std (psi)",
        "Mean [kN/m2],SD [N/m2]",
    ],
)
def test_brackets_that_change_a_columns_meaning(headings):
    with pytest.raises(pf.InputError, match="v.csv has"):
        load(write("v.csv", f"name,dist,{headings}\nR,normal,17,1\nS,normal,13,1"))


@pytest.mark.parametrize("headings", ["Mean (μ),Std (σ)", "Mean [N/mm²],SD [N/mm^2]", "Mean (MPa),Std (absolute)"])
def test_brackets_that_do_not(headings):
    assert load(write("v.csv", f"name,dist,{headings}\nR,normal,17,1\nS,normal,13,1")).variables[
        "R"
    ].moments == pytest.approx((17, 1))


def test_a_side_or_a_second_row_that_qualifies_the_distribution():
    with pytest.raises(pf.InputError, match="row 2.*gumbel-min"):
        load(write("v.csv", "name,dist,side,mean,std\nR,gumbel,min,17,1\nS,normal,load,13,1"))
    problem = load(write("v.csv", "name,dist,mean,std\nR,normal,17,1\n,truncated at 15,,\nS,normal,13,1"))
    assert "row 3" in pf.run(problem, "form").warnings[0]


def test_too_many_rows_are_refused_before_they_are_read(monkeypatch):
    workbook(HEAD, ["R", "normal", 17, 1], ["S", "normal", 13, 1])
    with zipfile.ZipFile("v.xlsx") as small, zipfile.ZipFile("big.xlsx", "w", zipfile.ZIP_DEFLATED) as big:
        for name in small.namelist():
            rows = b"<row><c><v>1</v></c></row>" * 300_000
            big.writestr(name, small.read(name).replace(b"</sheetData>", rows + b"</sheetData>"))
    monkeypatch.setattr(openpyxl, "load_workbook", None)
    with pytest.raises(pf.InputError, match="limit of 100,000 rows"):
        load("big.xlsx")


def test_a_column_of_dates_says_nothing_of_the_decimal_mark():
    path = write("d.csv", "date,strength\n12.05.2024,31.250\n13.05.2024,29.875\n")
    assert Columns(Path(path), ["strength"]).numbers("strength").tolist() == [31.25, 29.875]


def test_one_column_does_not_serve_two_names_that_differ_in_case():
    columns = Columns(Path(write("d.csv", "T,x\n1,2\n")), ["T", "t", "X"])
    assert (columns.has("T"), columns.has("t"), columns.has("X")) == (True, False, True)


@pytest.mark.parametrize(
    ("span", "years"), [("2.5", 2.5), ("1 000", 1000), ("50", 50), ("1,000", None), ("10^4", None), ("thousand", None)]
)
def test_the_span_of_a_hazard_table_is_read_whole(span, years):
    path = Path(write("h.csv", f'im,"rate per {span} years"\n0.1,0.5\n0.2,0.25\n'))
    if years:
        assert read_exceedance(path, as_annual_rates=True)[1] == pytest.approx([0.5 / years, 0.25 / years])
    else:
        with pytest.raises(pf.InputError, match="could mean|is unclear"):
            read_exceedance(path, as_annual_rates=True)
