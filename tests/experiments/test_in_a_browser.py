"""The report and MLflow's pages, in Chromium."""

import base64
import math
import re
import shutil
import subprocess
import urllib.parse

import pytest
from helpers import PFAIL, U, free_port
from meshes import SOLID, cantilever
from playwright.sync_api import expect, sync_playwright

import pfail as pf
from pfail.solvers.processes import Child

NASTY = "<script>document.title='hit'</script> $\\frac{$ & co"
A4_TEXT_WIDTH = round((210 - 2 * 16) / 25.4 * 96)  # CSS pixels
POINTS_A_PIXEL = 0.75


@pytest.fixture
def page():
    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=shutil.which("chromium") or shutil.which("chromium-browser"),
            args=["--disable-background-networking"],
        )
        yield browser.new_page()
        browser.close()


def fragile(a, b):
    if a > 2.4:
        raise RuntimeError(NASTY)
    return {"s": a + math.sin(b), "t": b}


def least_text_in_points(image):
    drawing = base64.b64decode(image.get_attribute("src").partition(",")[2]).decode()
    scale = image.bounding_box()["width"] / float(re.search(r'viewBox="0 0 ([\d.]+)', drawing)[1])
    return min(map(float, re.findall(r"font(?:-size)?: (?:\w+ )?([\d.]+)px", drawing))) * scale * POINTS_A_PIXEL


@pytest.mark.slow
def test_pages_fit_a_desktop_a_phone_and_a4(page):
    labels = {kind: dict.fromkeys(["a", "s", NASTY], NASTY) for kind in ("units", "sources", "descriptions")}
    checks = {NASTY: "s <= 3 + 0.3 * r", "x" * 90: "t <= 2.6"}
    problem = pf.Problem(
        {"a": U, "b": U, "r": U}, fragile, checks=checks, name=NASTY, about=NASTY, on_failure="bound", **labels
    )
    result, linear, requests = pf.run(problem, cov=0.15, seed=1, target_beta=1.5), pf.load("linear"), []
    sweep = pf.sweep(linear, {"X1.mean": [1, 2]}, method="form", target_beta=3)
    page.on("request", lambda request: requests.append(request.url))
    for subject in (pf.plan(linear, seed=1), pf.study(linear, ["is", "line"], seeds=3), sweep, result):
        page.goto(pf.report(subject).absolute().as_uri())
        for media, width in (("screen", 1280), ("screen", 360), ("print", A4_TEXT_WIDTH)):
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width, (subject.name, width)
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert min(map(least_text_in_points, page.locator("img").all())) >= 8
    text = page.inner_text("body")
    assert page.title().startswith(NASTY) and page.locator("script").count() == 0
    assert {url.partition(":")[0] for url in requests} <= {"file", "data"}
    assert text.index("is met") < text.index("Failed calls") < text.index(f"{result.pf:.3g}") < text.index("Note.")
    assert f"RuntimeError: {NASTY}" in text and "Normal(mean=0, std=1)" in text
    assert page.evaluate("getComputedStyle(document.querySelector('.verdict')).printColorAdjust") == "exact"


@pytest.mark.slow
def test_a_solid_turns_on_a_screen_and_prints_on_the_first_page(page):
    faults = []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.goto(pf.report(pf.run(cantilever(SOLID), seed=1, cov=0.1)).absolute().as_uri())
    frame, seen = page.locator("[data-shades]").first, set()
    for _ in range(2):
        frame.hover(position={"x": 100, "y": 50})
        page.mouse.down()
        frame.hover(position={"x": 160, "y": 70})
        page.mouse.up()
        expect(frame.locator("canvas")).to_be_visible()
        seen.add(frame.screenshot())
    assert len(seen) == 2 and not faults
    page.set_viewport_size({"width": 360, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.emulate_media(media="print")
    page.set_viewport_size({"width": A4_TEXT_WIDTH, "height": 800})
    page.evaluate("scrollTo(0, 0)")
    box = frame.locator("img").bounding_box()
    assert box["height"] > 150 and box["y"] + box["height"] < A4_TEXT_WIDTH * 2**0.5


@pytest.mark.slow
def test_pfail_ui_opens_on_pf_against_calls_and_lists_the_verdicts(page):
    pf.run(pf.load("linear"), "form", store="runs")
    result = pf.run(pf.load("linear"), seed=1, store="runs", target_beta=2)
    command = [*PFAIL, "ui", "--store", "runs", "--port", str(free_port()), "--no-browser"]
    server = Child(command, stdout=subprocess.PIPE)
    page.route(lambda url: urllib.parse.urlsplit(url).hostname != "127.0.0.1", lambda route: route.abort())
    try:
        links = dict(server.process.stdout.readline().decode().strip().partition(": ")[::2] for _ in range(4))
        page.set_viewport_size({"width": 1800, "height": 900})
        page.goto(links["Pf against calls"])
        points = sum(bool(row["pf"]) for row in result.details["history"])
        expect(page.locator(".scatterlayer .point")).to_have_count(points, timeout=90_000)
        page.goto(links["All runs of the problem"])
        for shown in ("met", "No error bar", f"{result.run_id[:6]} adaptive, seed 1"):
            expect(page.get_by_text(shown, exact=True).first).to_be_visible(timeout=90_000)
    finally:
        server.end()
