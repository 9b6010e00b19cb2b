import math
import re
import shutil
from pathlib import Path

import pytest
from helpers import ALL_METHODS, U, mlflow_runs, normals
from playwright.sync_api import sync_playwright

import pfail as pf

NASTY = "<script>document.title='hit'</script> $\\frac{$ & co"


def fragile(a, b):
    if a > 2.4:
        raise RuntimeError(NASTY)
    return a + math.sin(b)


def test_the_page_in_a_real_browser_at_desktop_and_phone_width():
    problem = pf.Problem({"a": U, "b": U, "r": U}, fragile, "3 + 0.3 * r", name=NASTY, on_failure="bound")
    result = pf.run(problem, cov=0.15, seed=1, store="runs")
    path = pf.report(store="runs", target_beta=1.5).absolute()
    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=shutil.which("chromium") or shutil.which("chromium-browser"),
            args=["--disable-background-networking"],
        )
        page, requests = browser.new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            page.goto(path.as_uri())
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate("[...document.images].filter(image => image.naturalWidth > 0).length") == 5
        assert page.title().startswith(NASTY) and page.locator("script").count() == 0
        text = page.inner_text("body")
        browser.close()
    assert {url.partition(":")[0] for url in requests} <= {"file", "data"}
    assert text.index(f"{result.pf:.3g}") < text.index("is met") < text.index("Warning") < text.index("Convergence")
    assert f"RuntimeError: {NASTY}" in text and "Normal(mean=0, std=1)" in text
    client, [run] = mlflow_runs("runs", NASTY)
    assert {file.path for file in client.list_artifacts(run.info.run_id)} == {"report.html", "result.json"}


@pytest.mark.parametrize("method", ALL_METHODS)
def test_every_kind_of_result_has_a_page(method):
    for problem, budget in ((pf.load("linear"), None), (normals("1 + U^2"), 300), (pf.load("truss"), 2)):
        result = pf.run(problem, method, budget=budget, seed=1)
        assert result.rows()[0][1] in pf.report(result).read_text()


def test_plans_studies_and_sweeps_have_pages_and_plots():
    problem, options = pf.load("linear"), {"store": "runs", "tracking": False}
    made = [
        pf.plan(problem, **options),
        pf.study(problem, "is", seeds=3, **options),
        pf.sweep(problem, {"X1.mean": [1, 2]}, **options),
    ]
    for subject in made:
        page = pf.report(subject.run_id[:8], **options).read_text()
        assert subject.table().html() in page and page.count("<img") == len(pf.plot(subject).axes) == 1
    assert re.search("<title>linear: sweep", Path(pf.report(**options)).read_text())


def test_a_result_in_a_notebook():
    result = pf.run(normals("2 - U", name=NASTY), seed=1)
    assert "<script>" not in result._repr_html_() and f"{result.pf:.3e}" in result._repr_html_()
    assert [axes.get_title() for axes in pf.plot(result).axes][:2] == ["Convergence", "Response and capacity"]
