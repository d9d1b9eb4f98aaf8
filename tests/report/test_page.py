"""The report in a real browser."""

import itertools
import re

import pytest
from playwright.sync_api import sync_playwright

from hor_spark.report import html
from tests import programs
from tests.report.models import MARKUP, MODELS, wide

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
RATIO_COLUMNS = {"risk ratio": "risk_ratio", "change in y": "extra_purchases"}
DECISION_COLUMNS = {
    "difference": {},
    "profit": {"per row": "gain"},
    "elasticity": {"best depth": "best_depth", "profit there": "profit_gain"},
}
ACTIONS = ["treat", "cannot tell", "do not treat"]


@pytest.fixture(scope="module")
def browser():
    program = programs.find("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


def assert_shows(text, figures):
    """The text has these figures, to the digits that it shows, and no others."""
    shown = re.findall(r"-?\d[\d,]*\.?\d*(?:e[+-]\d+)?%?", text)
    for word, figure in zip(shown, [f for f in figures if f is not None], strict=True):
        digits, scale = word.rstrip("%").replace(",", ""), 100 if word.endswith("%") else 1
        mantissa, _, exponent = digits.partition("e")
        unit = 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))
        assert abs(float(digits) - figure * scale) <= unit / 2 * 1.001, (text, figures)


def figures(effect):
    keys = (
        ("range_low", "range_high") if "range_low" in effect else ("estimate", "ci_low", "ci_high")
    )
    return [effect[key] for key in keys]


def assert_first_screen(page, advice):
    """On a laptop it holds the advice, its gain, how sure that is, and the charts."""
    groups = sorted(
        advice["groups"], key=lambda g: (ACTIONS.index(g["action"]), -(g["gain"]["estimate"] or 0))
    )
    if len(groups) > 1:
        classes = page.locator("#advice .action").evaluate_all(
            "all => all.map(e => e.classList[1])"
        )
        assert classes == [group["action"].replace(" ", "-") for group in groups]
        gains = page.locator("#advice td:last-child").all_inner_texts()
        for text, group in zip(gains, groups, strict=True):
            assert_shows(text, [three_digits(figure) for figure in group["gain"].values()])
    on_screen = [".headline", "#advice-chart svg", ".sureness"]
    if advice["total"]["rows"] and (gain := advice["total"]["gain"]["estimate"]):
        earned = re.search(r"would (?:mean|.*? by) ([\d,.]+\d)", page.inner_text(".earnings"))
        assert_shows(earned[1], [three_digits(gain)])
    on_screen += ["#budget-chart svg"] * (len(advice["curve"]) > 1)
    page.set_viewport_size({"width": 1_280, "height": 800})
    for selector in on_screen:
        box = page.locator(selector).bounding_box()
        assert box["y"] + box["height"] <= 800, selector


def three_digits(figure):
    return figure and float(f"{figure:.3g}")


def assert_tree_is_a_diagram(page, segments):
    """No two boxes overlap, and on a laptop a small tree's root stands above its children."""
    boxes = [box.bounding_box() for box in page.locator("#tree .node").all()]
    assert len(boxes) == 2 * segments - 1
    for one, other in itertools.combinations(boxes, 2):
        assert any(
            min(one[start] + one[size], other[start] + other[size]) <= max(one[start], other[start])
            for start, size in (("x", "width"), ("y", "height"))
        )
    if segments <= 8 and page.viewport_size["width"] > 1_000:
        assert boxes[1]["x"] < boxes[0]["x"] < boxes[-1]["x"]


@pytest.mark.parametrize("kind", MODELS)
def test_the_page_opens_offline_and_equals_the_summary(browser, tmp_path, kind):
    model = MODELS[kind]()
    summary, file = model.summary(), tmp_path / "report.html"
    file.write_text(model.to_html(), encoding="utf-8")
    assert file.stat().st_size < 2_000_000
    page, problems = browser.new_page(), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda problem: problems.append(problem))
    page.on("request", lambda request: request.url == file.as_uri() or problems.append(request))
    page.goto(file.as_uri(), wait_until="networkidle")
    assert problems == []
    assert page.locator("img, script").count() == 0
    assert summary["assumption"] in page.inner_text("#findings")

    def cells(section, label):
        return page.locator(f'#{section} td[data-label$="{label}"]').all_inner_texts()

    segments = summary["segments"]
    effects = [effect for segment in segments for effect in segment["effects"]]
    for text, effect in zip(
        cells("segments", "range" if summary["unbought"] else "(95%)"), effects, strict=True
    ):
        assert_shows(text, figures(effect))
    assert [text for text in cells("segments", "rule") if text] == [s["rule"] for s in segments]
    assert [text for text in cells("segments", "rows") if text] == [
        f"{s['rows']:,}" for s in segments
    ]
    decisions = [segment["decision"] for segment in segments] or [summary["decision"]]
    assert cells("decisions", "decision") == [decision["action"] for decision in decisions]
    for label, key in DECISION_COLUMNS.get(summary["effect"], RATIO_COLUMNS).items():
        for text, decision in zip(cells("decisions", label), decisions, strict=True):
            assert_shows(text, figures(decision[key]))
    shares = summary.get("importances", {}).values()
    bars = [text for text in page.locator("#importances text").all_text_contents() if ": " in text]
    assert_shows(" ".join(text.rpartition(": ")[2] for text in bars), shares)
    assert page.locator("#gamma svg, #calibration svg").count() == 2 * bool(summary["unbought"])
    if kind in ("plain", "robust"):
        assert MARKUP in page.inner_text("#tree")

    if advice := summary.get("advice"):
        assert_first_screen(page, advice)

    for width in (1_280, 360):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        if len(segments) > 1:
            assert_tree_is_a_diagram(page, len(segments))
        for text in page.locator("#answer svg text").all()[:3]:
            box = text.bounding_box()
            assert min(box["width"], box["height"]) >= 5 and max(box["width"], box["height"]) >= 9


def test_a_huge_tree_is_cut_short_and_says_so(monkeypatch):
    monkeypatch.setattr(html, "MOST_BYTES", 85_000)
    page = wide().to_html()
    assert len(page.encode()) < 85_000
    assert "segments.csv hold them all" in page and "splits further" in page
