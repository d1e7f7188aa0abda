"""The report in headless Chromium."""

import shutil

import numpy as np
import pytest

from tvsim.reports import write_report

playwright = pytest.importorskip("playwright.sync_api")
CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
FLAGS = ["gpu", "quic", "background-networking", "component-update", "sync"]
pytestmark = [pytest.mark.exhaustive, pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on PATH")]


@pytest.fixture(scope="module")
def visit(tmp_path_factory):
    """Opens a result's report offline, far from UTC, and fails if a page errs or asks for anything."""
    faults = []
    with playwright.sync_playwright() as driver:
        flags = ["--no-first-run", *(f"--disable-{flag}" for flag in FLAGS)]
        browser = driver.chromium.launch(executable_path=CHROMIUM, args=flags)

        def open_report(result):
            path = tmp_path_factory.mktemp("page") / "report.html"
            write_report(result, path)
            page = browser.new_page(
                offline=True, timezone_id="Asia/Tokyo", viewport={"width": 1200, "height": 900}
            )
            page.on("pageerror", lambda error: faults.append(error))
            page.on("console", lambda message: message.type == "error" and faults.append(message.text))
            page.on("request", lambda request: request.url == path.as_uri() or faults.append(request.url))
            page.goto(path.as_uri())
            return page

        yield open_report
        browser.close()
    assert not faults


@pytest.fixture(scope="module")
def page(visit, study_file):
    return visit(study_file)


def legend(page, plot):
    return page.locator(f"#{plot} .legendtext").all_text_contents()


def trace(page, plot, name):
    return page.evaluate(
        "([plot, name]) => { const t = document.getElementById(plot).data.find((t) => t.name === name);"
        "return {x: Array.from(t.x), y: Array.from(t.y)}; }",
        [plot, name],
    )


def time_range(page, plot):
    return np.array(page.evaluate(f"document.getElementById('{plot}').layout.xaxis.range"), "M8[ms]")


def test_the_parts_come_in_order_and_every_plot_says_synthetic(page):
    ids = page.eval_on_selector_all("main > [id]", "parts => parts.map((part) => part.id)")
    assert ids == ["finding", "table", "plots", "certificates", "again"]
    plots = page.locator(".plot").all_text_contents()
    assert len(plots) == 6 and all("synthetic" in text for text in plots)
    assert "synthetic" in page.inner_text("#finding")
    assert page.inner_text("#command") == "tvsim run 'my study.nc'"


def test_names_stay_text(page, markup):
    assert page.title().startswith(markup)
    for part in ("#finding", "#table", "#controls", "#comparison", "#decisions", "#certificates"):
        assert markup in page.text_content(part)
    assert page.locator("main b").count() == 0


def test_the_selectors_show_that_regime_and_entry(page, study, markup):
    page.select_option("#regime", index=1)
    page.select_option("#state", index=1)
    drawn = trace(page, "decisions", "tv_contract_pointwise P=1 C=1")
    np.testing.assert_allclose(drawn["y"], study["x"][1, 2, 0, :, 1], rtol=1e-6)
    assert page.text_content("#error .gtitle") == f"Error: {markup}"


def test_a_method_is_switched_in_every_plot_by_its_box_or_its_legend(page):
    name = "online_gradient C=1"
    page.get_by_label(name).uncheck()
    assert not any(name in legend(page, plot) for plot in ("decisions", "error", "gain", "rho"))
    page.get_by_label(name).check()
    assert all(name in legend(page, plot) for plot in ("decisions", "error", "gain", "rho"))
    page.locator("#error .traces", has_text=name).locator(".legendtoggle").click()
    playwright.expect(page.get_by_label(name)).not_to_be_checked()
    assert name not in legend(page, "decisions")
    page.get_by_label(name).check()


def test_dragging_zooms_every_time_series_and_the_zoom_outlasts_a_switch(page):
    whole = time_range(page, "decisions")
    assert whole[0] == np.datetime64("2024-01-01T00:00")
    page.evaluate("document.getElementById('decisions').scrollIntoView({block: 'center'})")
    box = page.locator("#decisions .nsewdrag").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 3 / 4, box["y"] + 100, steps=3)
    page.mouse.up()
    page.wait_for_function("() => !document.getElementById('error').layout.xaxis.autorange")
    zoomed = time_range(page, "error")
    np.testing.assert_allclose((zoomed - whole[0]) / (whole[1] - whole[0]), [0.5, 0.75], atol=0.01)
    page.select_option("#regime", index=0)
    assert all((time_range(page, plot) == zoomed).all() for plot in ("decisions", "error", "gain"))
    page.click("#whole")
    assert (time_range(page, "error") == whole).all()


def test_a_certificate_opens_on_its_assumptions(page, study):
    page.locator("#certificates summary").first.click()
    text = page.inner_text("#certificates details[open] pre")
    assert f"certified bound {study['bound'][0, 0, 0].item():.5g}" in text and "Assumptions" in text


def test_the_report_of_track(visit, tracked, with_interval, markup):
    page = visit(with_interval)
    band = trace(page, "decisions", "80% interval, a sample ahead")
    np.testing.assert_allclose(band["y"][:219], with_interval["upper"][20:-1, 0], rtol=1e-6)
    assert "not a certificate. It covered 81.2%" in page.inner_text("#remarks")
    drawn = trace(page, "decisions", "tuned filter")
    np.testing.assert_allclose(drawn["y"], tracked.x[:, 0], rtol=1e-6)
    assert drawn["x"][0].startswith("2024-06-30T20:00")  # in New York
    assert page.text_content("#decisions .ytitle") == f"decision {markup}"
    page.get_by_label("solve each sample").check()
    assert "solve each sample" in legend(page, "cost")
