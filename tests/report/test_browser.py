"""Each kind of report in headless Chromium."""

import os
import shutil
from pathlib import Path

import pytest

import ensemble

BROWSERS = "chromium", "chromium-browser", "google-chrome", "chrome"
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
OVERFLOWING = """() => [...document.querySelectorAll("html, body *")]
    .filter(e => e.getBoundingClientRect().right > innerWidth + 0.5
        || (e.clientWidth && e.scrollWidth > e.clientWidth + 1))
    .map(e => e.tagName)"""


def unavailable(reason):
    if os.environ.get("ENSEMBLE_REQUIRE_BROWSER") == "1":
        pytest.fail(f"ENSEMBLE_REQUIRE_BROWSER is set, but {reason}")
    pytest.skip(reason)


@pytest.fixture(scope="module")
def browser():
    if (program := next(filter(None, map(shutil.which, BROWSERS)), None)) is None:
        unavailable("there is no Chromium on PATH")
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        unavailable("Playwright is not installed")
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=program, args=QUIET)
        yield chromium
        chromium.close()


def faults(browser, path):
    """What goes wrong with a page, on a desktop and on phones, with everything unfolded."""
    page, found = browser.new_page(offline=True), []
    page.on("console", lambda message: found.append(f"console: {message.text}"))
    page.on("pageerror", lambda error: found.append(f"error: {error}"))
    page.on("dialog", lambda dialog: (found.append("a script ran"), dialog.dismiss()))
    own = path.as_uri(), "data:"
    page.on(
        "request",
        lambda r: (
            r.resource_type == "document"
            or r.url.startswith(own)
            or found.append(f"request: {r.url}")
        ),
    )
    page.goto(own[0])
    page.evaluate(
        "document.querySelectorAll('details, input').forEach(e => e.open = e.checked = true)"
    )
    for width in 1280, 800, 390, 320:
        page.set_viewport_size({"width": width, "height": 800})
        page.wait_for_function("() => [...document.images].every(image => image.complete)")
        broken = page.evaluate("[...document.images].filter(i => !i.naturalWidth).map(i => i.alt)")
        found += [f"broken at {width}: {name}" for name in broken]
        found += [f"overflow at {width}: {tag}" for tag in page.evaluate(OVERFLOWING)]
    page.close()
    return found


@pytest.mark.parametrize("kind", ["run", "data", "timescale", "study"])
@pytest.mark.long
def test_a_report_has_no_error_request_or_overflow(browser, pages, kind):
    assert faults(browser, pages[kind]) == []


@pytest.mark.long
def test_nor_has_that_of_a_system(browser, system, tmp_path):
    assert faults(browser, ensemble.write_report(system, tmp_path / "page.html")) == []


@pytest.mark.long
@pytest.mark.parametrize(
    ("words", "shown"),
    [
        ("backtest run --window 1h --ahead 10min,1h --twin run --runs 2", "its twin"),
        ("study run --runs 200 --exceed 12ns --rare --workers 1", "The likeliest failure"),
    ],
)
def test_nor_has_that_of_a_backtest_or_a_rare_study(browser, folder, cli, words, shown):
    changes = {"anomalies.0.at": None, "anomalies.0.mean_interval": "30 d", "step": 600}
    ensemble.simulate(ensemble.Scenario.load(folder, changes), "run")
    path = Path(cli(*words.split(), "--report").out.rpartition("Report: ")[2].strip()).resolve()
    assert shown in path.read_text("utf-8")
    assert faults(browser, path) == []


@pytest.mark.long
def test_the_scenario_can_be_saved_from_the_page(browser, pages, folder):
    page = browser.new_page(offline=True)
    page.goto(pages["run"].as_uri())
    with page.expect_download() as saving:
        page.get_by_text("Save scenario.toml").click()
    assert saving.value.path().read_bytes() == (folder / "scenario.toml").read_bytes()
    page.close()


@pytest.mark.long
def test_those_faults_would_be_seen(browser, tmp_path):
    path = tmp_path / "bad.html"
    path.write_text('<img src="absent.png" alt="A"><p style="width: 500px">wide</p>')
    found = faults(browser, path)
    assert {"broken at 1280: A", "overflow at 390: P"} <= set(found)
    assert {"console", "request"} <= {fault.partition(":")[0] for fault in found}
    assert "overflow at 1280: P" not in found
