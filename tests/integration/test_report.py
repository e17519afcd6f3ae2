"""The report in headless Chromium, with no network."""

import json
import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.outputs import HOSTILE, put
from tests.scenarios import FLAGS, START, history, run, write_events

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    assert chromium, "install Chromium"
    with sync_playwright() as playwright:
        flags = ["--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"]
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def open_report(browser, tmp_path):
    """The page must ask for nothing but itself, and neither log an error nor open a dialog."""
    page, trouble = browser.new_context(offline=True, viewport={"width": 1300, "height": 900}).new_page(), []
    address = (tmp_path / "report.html").as_uri()
    page.on("request", lambda request: request.url == address or trouble.append(request.url))
    page.on("console", lambda message: message.type != "error" or trouble.append(message.text))
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))

    def open_report():
        assert run("report", tmp_path) == 0
        page.goto(address)
        page.wait_for_selector(".plot svg, #keys button")
        return page

    yield open_report
    page.context.close()
    assert not trouble


def plot_of(page, name):
    plot = page.locator(".card", has=page.get_by_text(name, exact=True)).locator(".plot")
    plot.scroll_into_view_if_needed()
    plot.locator("svg").first.wait_for()
    return plot


def trace(plot, name):
    return plot.evaluate("(plot, name) => plot.data.find((trace) => trace.name === name)", name)


def test_a_jump_is_marked_and_a_gap_breaks_the_band(tmp_path, open_report):
    for minute, x in enumerate([*[1.0, 1.1] * 4, None, 3.0, 3.1]):
        put(tmp_path, minute, x and {"x": x}, error=0.1)
    page = open_report()
    plot = plot_of(page, "x")
    assert trace(plot, "moved")["x"] == ["2024-05-01 10:10:00"]
    assert re.fullmatch(r"2024-05-01 10:10:00\sx \(\+[\d.]+\)", page.locator("#unusual tr").nth(1).inner_text())
    upper = trace(plot, "total")["y"]
    assert upper[0] == pytest.approx(1 + 1.96 * np.hypot(0.1, 0.1), abs=1e-4)
    assert upper.count(None) == 2
    assert page.locator("#warnings tr", has_text="single_class").inner_text().split()[:2] == ["single_class", "1"]


def test_a_separable_window_is_pinned_to_the_edge_of_the_scale(tmp_path, open_report):
    for minute, (x, error) in enumerate([(1.0, 0.1), (1e6, None), (1.1, 0.1)]):
        put(tmp_path, minute, {"x": x}, error=error)
    plot = plot_of(open_report(), "x")
    plot.dblclick()
    _, top = plot.evaluate("(plot) => plot.layout.yaxis.range")
    assert top < 2
    assert (trace(plot, "off")["y"], trace(plot, "off")["text"]) == ([top], ["1000000"])


def test_names_and_messages_stay_text(tmp_path, open_report):
    for number, key in enumerate(sorted(HOSTILE)):
        warnings = [{"code": "collinear", "message": HOSTILE[1]}]
        put(tmp_path, None, dict.fromkeys(HOSTILE, number + 1.0), key, warnings=warnings)
    (tmp_path / "rejected").mkdir()
    (tmp_path / "rejected/a.jsonl").write_text(json.dumps({"code": "bad_json", "reason": HOSTILE[1]}))
    page = open_report()
    assert page.locator("#key option").all_text_contents() == ["All keys", *sorted(HOSTILE)]
    assert page.locator("#keys button").all_text_contents() == sorted(HOSTILE)
    page.locator("#keys button").first.click()
    assert page.locator("#coefficients h3 span:first-child").all_text_contents() == ["intercept", *HOSTILE]
    assert page.locator("td").all_text_contents().count(HOSTILE[1]) == 3
    assert page.locator("img, b").count() == 0
    page.select_option("#key", index=4)
    assert trace(plot_of(page, "intercept"), "value")["x"] == ["all rows"]
    assert trace(page.locator("#coefficients .plot").nth(1), "value")["y"] == [4]


def test_many_keys_open_on_those_that_need_attention_and_a_key_on_its_next_windows(tmp_path, open_report):
    _, rows = history(6000, minutes=3)
    flipped = [
        row | {"y": 1 - row["y"]} if row["shop"] == "north" and row["ts"] >= START + 120 else row for row in rows
    ]
    source = write_events(tmp_path / "e.jsonl", flipped)
    assert run("--input", source, "--output", tmp_path, *FLAGS, "--window=1m", "--save_sketch") == 0
    page = open_report()
    assert page.locator("#keys td").all_text_contents()[:2] == [
        "north",
        "the model before did no better than a constant",
    ]
    page.get_by_role("button", name="north").click()
    model, constant = (trace(plot_of(page, "Loss on new rows"), name)["y"] for name in ("model", "other"))
    assert (model[0], model[1] < constant[1], model[2] > constant[2]) == (None, True, True)
    plot_of(page, "Latest calibration")


def test_no_model_at_all_still_gives_a_page(tmp_path, open_report):
    put(tmp_path, 0, None, quality=None)
    expect(open_report().get_by_text("No window has a model.")).to_be_visible()


def test_two_thousand_windows_can_be_zoomed_and_searched(tmp_path, open_report):
    for minute, values in enumerate(np.random.default_rng(0).normal(0, 0.1, (2000, 40)).tolist()):
        put(tmp_path, minute, {f"f{number}": value for number, value in enumerate(values)})
    page = open_report()
    first = plot_of(page, "f0")
    assert len(trace(first, "value")["y"]) == 2000
    assert page.locator(".plot:has(svg)").count() < 25

    def span(plot):
        start, end = plot.evaluate("(plot) => plot.layout.xaxis.range")
        return np.datetime64(end) - np.datetime64(start)

    whole, box = span(first), first.bounding_box()
    page.mouse.move(box["x"] + 150, box["y"] + 80)
    page.mouse.down()
    page.mouse.move(box["x"] + 200, box["y"] + 80, steps=3)
    page.mouse.up()
    expect(first.locator(".zoombox")).to_have_count(0)
    assert span(plot_of(page, "f1")) == span(first) < whole / 4
    page.fill("#search", "f39")
    expect(page.locator("#coefficients .card:visible")).to_have_count(1)
    assert span(plot_of(page, "f39")) < whole / 4
