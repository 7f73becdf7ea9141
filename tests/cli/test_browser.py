import shutil

import pytest
from playwright.sync_api import sync_playwright

BROWSER = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
DATA = "data.train_speakers=2", "data.test_speakers=3", "data.takes=1", "experiment=small"


@pytest.mark.skipif(not BROWSER, reason="needs chromium or Chrome")
@pytest.mark.usefixtures("_real_charts")
def test_the_reports_first_screen_has_the_verdict_and_charts_and_errors_can_be_heard(
    hmmtorch, tmp_path
):
    runs = hmmtorch(
        "compare",
        "-m",
        *DATA,
        "model.n_states=2,3",
        "train.held_out_fraction=0",
        folder=tmp_path / "runs",
    ).folder
    compared = runs / "0" / "report.html"
    swept = hmmtorch("report", f"input={runs}").folder / "report.html"
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=BROWSER).new_page()
        for report in (swept, compared):
            for width, height, n_charts in [(1366, 768, 3), (390, 844, 1)]:
                page.set_viewport_size({"width": width, "height": height})
                page.goto(report.as_uri())
                assert "%" in page.locator(".verdict").last.inner_text()
                assert page.evaluate("document.documentElement.scrollWidth") <= width
                for chart in page.locator("img").all()[:n_charts]:
                    box = chart.bounding_box()
                    assert box["width"] > 300
                    assert box["y"] + box["height"] < height
        assert "Some of MMI's errors" in page.inner_text("main")
        page.click("h1")  # A browser plays nothing until the reader has touched the page.
        page.evaluate("document.querySelector('audio').play()")
        page.wait_for_function("document.querySelector('audio').currentTime > 0.1")
    assert compared.stat().st_size < 2_500_000
