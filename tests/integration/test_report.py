"""The report in headless Chromium, with no network."""

import json
import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from sketchfit import SnapshotFolder
from tests.outputs import HOSTILE, put, shops
from tests.scenarios import run

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    assert chromium, "install Chromium"
    with sync_playwright() as playwright:
        flags = ["--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"]
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def visit(browser):
    """Opens a folder's report. It must ask for nothing but itself, and neither log an error nor open a dialog."""
    contexts, trouble = [], []

    def visit(folder, fragment="", **device):
        contexts.append(browser.new_context(offline=True, **{"viewport": {"width": 1300, "height": 900}} | device))
        page, address = contexts[-1].new_page(), (folder / "report.html").as_uri()
        page.on("request", lambda request: request.url.startswith(address) or trouble.append(request.url))
        page.on("console", lambda message: message.type != "error" or trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.goto(address + fragment)
        return page

    yield visit
    for context in contexts:
        context.close()
    assert not trouble


@pytest.fixture
def open_report(visit, tmp_path):
    def open_report():
        assert run("report", tmp_path) == 0
        return visit(tmp_path)

    return open_report


@pytest.fixture(scope="module")
def many(tmp_path_factory):
    out = shops(tmp_path_factory.mktemp("shops"), others=293)
    assert run("report", out, "--last=40") == 0
    return out


def card_of(page, name):
    return page.locator(".card:visible", has=page.get_by_role("heading", name=name, exact=True))


def cells(place):
    return place.locator("tbody tr").evaluate_all("(rows) => rows.map((row) => [...row.cells].map((c) => c.innerText))")


def plot_of(page, name):
    plot = card_of(page, name).locator(".plot")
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
    assert trace(plot, "moved")["x"] == ["2024-05-01 10:09:00"]
    ((window, moved),) = cells(page.locator("#unusual"))
    assert window == "2024-05-01 10:09 to 10:10" and re.fullmatch(r"x rose by [\d.]+ times its usual change", moved)
    upper = trace(plot, "interval")["y"]
    assert upper[0] == pytest.approx(1 + 1.96 * np.hypot(0.1, 0.1), abs=1e-4)
    assert upper.count(None) == 2
    assert "all of its rows have the same outcome" in cells(page.locator("#warnings"))[0][0]


def test_a_separable_window_is_pinned_to_the_edge_of_the_scale(tmp_path, open_report):
    for minute, (x, error) in enumerate([(1.0, 0.1), (1e6, None), (1.1, 0.1)]):
        put(tmp_path, minute, {"x": x}, error=error)
    plot = plot_of(open_report(), "x")
    plot.dblclick()
    _, top = plot.evaluate("(plot) => plot.layout.yaxis.range")
    assert top < 2
    assert trace(plot, "off")["y"] == [top] and "1,000,000" in trace(plot, "off")["text"][0]


def test_names_and_messages_stay_text(tmp_path, open_report):
    for number, key in enumerate(sorted(HOSTILE)):
        warnings = [{"code": "collinear", "message": HOSTILE[1]}]
        put(tmp_path, None, dict.fromkeys(HOSTILE, number + 1.0), key, warnings=warnings)
    (tmp_path / "rejected").mkdir()
    (tmp_path / "rejected/a.jsonl").write_text(json.dumps({"code": "bad_json", "reason": HOSTILE[1]}))
    page = open_report()
    assert sorted(page.locator("#keys a").all_text_contents()) == sorted(HOSTILE)
    assert page.locator("#compared option").all_text_contents() == ["intercept", *HOSTILE]
    for number, key in enumerate(sorted(HOSTILE)):
        page.locator("#keys a").nth(page.locator("#keys a").all_text_contents().index(key)).click()
        page.reload()
        assert page.locator("h1").text_content().startswith(key)
        assert page.locator("#latest td:first-child").all_text_contents() == ["intercept", *HOSTILE]
        assert cells(page.locator("#latest"))[1][1] == str(number + 1)
        assert page.locator("img, b").count() == 0
        page.locator("#back").click()
        expect(page.locator("#overview")).to_be_visible()


def test_the_overview_lists_the_worst_keys_and_compares_all(many, visit):
    page = visit(many)
    assert page.locator("#needy a").all_text_contents()[:4] == ["stopped", "fallen", "flipped", "spoilt"]
    assert page.locator("#needy li").count() <= 7
    assert max(trace(plot_of(page, "Rows of all keys"), "value")["y"]) > 12_000
    page.locator("#comparison button").click()
    pooled, *keys = cells(page.locator("#comparison"))
    assert pooled[0] == "The model of all keys" and len(keys) == 300 and keys[-1][0] == "flipped"
    values = [float(each[1]) for each in keys]
    assert values == sorted(values, reverse=True)
    assert values[0] == pytest.approx(SnapshotFolder(many).latest(keys[0][0]).coefficients["x"], rel=1e-3)
    page.select_option("#compared", label="never")
    page.reload()
    assert {each[1] for each in cells(page.locator("#comparison"))} == {"not estimated"}


def test_a_key_is_found_opens_at_its_top_and_has_an_address(many, visit):
    page = visit(many)
    page.select_option("#key-order", "name")
    page.fill("#key-search", "SHOP 1")
    assert page.locator("#keys a").all_text_contents()[:3] == ["shop 1", "shop 10", "shop 11"]
    page.locator("#keys a").last.click()
    expect(page).to_have_title(re.compile("^shop 199: "))
    assert page.evaluate("scrollY") == 0
    assert visit(many, "#" + page.url.partition("#")[2]).title() == page.title()
    page.go_back()
    expect(page.locator("#keys a").last).to_be_in_viewport()
    page.reload()
    assert page.locator("#keys a").all_text_contents()[:3] == ["shop 1", "shop 10", "shop 11"]
    assert "no key named gone" in visit(many, "#key=gone").locator("#missing").inner_text()


def test_the_overview_keeps_its_coefficient_and_the_keyboards_place(many, visit):
    page = visit(many, "#coefficient=intercept")
    page.get_by_role("button", name="Find a key").click()
    expect(page.locator("#key-search")).to_be_focused()
    page.locator("#comparison button").click()
    expect(page.locator("#comparison tbody tr").nth(20)).to_be_focused()
    page.locator("#keys a").first.click()
    page.click("#back")
    assert page.url.endswith("#coefficient=intercept")


def test_a_keys_page_tells_its_dates_its_gaps_and_what_was_not_estimated(many, visit):
    page = visit(many, "#key=paused")
    plot = plot_of(page, "x")
    assert trace(plot, "value")["y"].index(None) == 10 and trace(plot, "interval")["y"].count(None) == 2
    assert card_of(page, "never").locator("p").inner_text() == "Latest, 2024-06-09: not estimated"
    assert page.locator("#rejections").inner_text() == "None."
    point = plot.locator(".point").nth(3).bounding_box()
    page.mouse.move(point["x"] + 2, point["y"] + 2)
    expect(plot.locator(".hovertext")).to_contain_text(re.compile(r"2024-05-04[\d.]+95% interval: [\d.]+ to [\d.]+"))
    assert card_of(visit(many, "#key=stopped"), "x").locator("p").inner_text().startswith("Latest, 2024-05-25: ")


def test_a_keyboard_reaches_a_key_and_its_values(many, visit):
    page = visit(many)
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_contain_text("stopped")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(card_of(page, "Loss on new rows").locator("tbody tr")).to_have_count(25)


@pytest.mark.parametrize("fragment", ["", "#key=spoilt"])
def test_a_dark_phone_gets_a_dark_page_that_fits_and_scrolls(many, visit, fragment):
    phone = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}
    page = visit(many, fragment, color_scheme="dark", **phone)
    plot = plot_of(page, "x" if fragment else "Rows of all keys")
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert max(map(int, re.findall(r"\d+", page.evaluate("getComputedStyle(document.body).backgroundColor")))) < 60
    box, span, top = plot.bounding_box(), plot.evaluate("(plot) => plot.layout.xaxis.range"), page.evaluate("scrollY")
    screen = page.context.new_cdp_session(page)
    for step, kind in enumerate(["touchStart", *["touchMove"] * 8, "touchEnd"]):
        finger = [{"x": 200 - 2 * step, "y": box["y"] + 120 - 15 * step}] * (kind != "touchEnd")
        screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": finger})
    assert page.evaluate("scrollY") > top and plot.evaluate("(plot) => plot.layout.xaxis.range") == span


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
