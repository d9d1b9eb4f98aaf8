"""The report in a real browser."""

import re

import pytest
from playwright.sync_api import sync_playwright

from hor_spark.report import html
from tests import programs
from tests.report.models import MARKUP, MODELS, wide

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
RATIO_COLUMNS = {
    "risk ratio": "risk_ratio",
    "pays": "largest_discount",
    "extra y": "extra_purchases",
}
DECISION_COLUMNS = {
    "difference": {},
    "elasticity": {"best depth": "best_depth", "profit there": "profit_gain"},
}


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
    assert summary["assumption"] in page.inner_text("#answer")

    def cells(section, label):
        return page.locator(f'#{section} td[data-label$="{label}"]').all_inner_texts()

    segments = summary["segments"]
    effects = [effect for segment in segments for effect in segment["effects"]]
    plotted = effects * (len(segments) > 1) + summary["overall"]
    for text, effect in zip(
        page.locator("#forest-plot .figure").all_inner_texts(), plotted, strict=True
    ):
        assert_shows(text, figures(effect))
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
    assert_shows(" ".join(page.locator("#importances .figure").all_inner_texts()), shares)
    assert page.locator("#gamma svg, #calibration svg").count() == 2 * bool(summary["unbought"])
    if kind in ("plain", "robust"):
        assert MARKUP in page.inner_text("#tree")

    for width in (1_280, 360):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_huge_tree_is_cut_short_and_says_so(monkeypatch):
    monkeypatch.setattr(html, "MOST_BYTES", 30_000)
    page = wide().to_html()
    assert len(page.encode()) < 30_000
    assert "segments.csv hold them all" in page and "splits further" in page
