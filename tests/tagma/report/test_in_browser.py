import os

import pytest

from tagma.report.comparison import write_comparison
from tagma.report.run import read_run
from tests.support.browser import CHROMIUM, Browser, Visit
from tests.support.processes import EXAMPLES
from tests.support.run_folders import QUADRATICS, drawn, made_up, real_run

pytestmark = pytest.mark.skipif(
    CHROMIUM is None and not os.environ.get("TAGMA_REQUIRE_BROWSER"), reason="Chromium is not installed"
)
HOSTILE = '"></text></svg></title></style><img src=missing.png onerror=console.log(1)><script>oops()</script>'
# Labels that reach outside their drawing, and so are cut off.
CLIPPED = """[...document.querySelectorAll("svg text")].filter(text => {
    const label = text.getBoundingClientRect(), frame = text.ownerSVGElement.getBoundingClientRect();
    return label.left < frame.left - 2 || label.right > frame.right + 2 || label.bottom > frame.bottom + 2;
}).map(text => text.textContent)"""
FAMILIES = {
    "learning": (QUADRATICS, {}, "Gradient norm"),
    "saddle": (EXAMPLES / "matrix-game.toml", {"protocol.rounds": 20}, "Gap"),
    "mirror": (EXAMPLES / "simplex-evictions.toml", {"protocol.rounds": 40}, "Agents evicted so far"),
    "charging": (
        {"agents": {"count": 8}, "problem": {"kind": "charging_study"}},
        {},
        "Load against the limit",
    ),
    "minmax": (EXAMPLES / "meeting-place.toml", {}, "x[1] against x[0]"),
    "line": (
        {"agents": {"count": 3}, "problem": {"kind": "meeting_place", "dimension": 1}},
        {"protocol.rounds": 8},
        "Value at each point",
    ),
    "network": ({"problem": {"kind": "power_network"}}, {}, "Flow as a share of the rating"),
}


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    browser = Browser(tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


def test_the_browser_notices_requests_and_errors(browser, tmp_path):
    (page := tmp_path / "page.html").write_text(HOSTILE)
    visit = browser.open(page)
    assert visit.requests == [(tmp_path / "missing.png").as_uri()]
    assert "oops is not defined" in str(visit.errors)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_report_opens_without_errors_or_requests_and_has_its_picture(browser, tmp_path, family):
    job, changes, picture = FAMILIES[family]
    real_run(tmp_path, job, changes)
    assert browser.open(tmp_path / "report.html") == Visit(requests=[], errors=[])
    marks = f"""document.querySelectorAll('svg[aria-label="{picture}"] :is([stroke], [fill])')"""
    assert browser.evaluate(f"Math.max(...[...{marks}].map(mark => mark.getBBox().width))") > 200
    assert browser.evaluate(CLIPPED) == []


def test_every_text_from_a_user_stays_text(browser, tmp_path):
    folder = made_up(
        tmp_path / "<img src=missing.png>",
        [HOSTILE, "b", "c\ud800\u202e"],
        3,
        lambda number: {HOSTILE: number, "evictions": 1, "absent": {HOSTILE: HOSTILE}},
        lambda _: [50, 1, 1],
        status=HOSTILE,
        problem=HOSTILE,
        protocol="mirror_descent",
        metrics={HOSTILE: 1},
        warnings=[HOSTILE],
        evicted={HOSTILE: {"round": 1, "test": HOSTILE}},
    )
    real_run(tmp_path / "other", changes={"attack.scale": HOSTILE})
    write_comparison([read_run(folder), read_run(tmp_path / "other")], tmp_path / "both.html")
    for page in (drawn(folder).path, tmp_path / "both.html"):
        assert browser.open(page) == Visit(requests=[], errors=[])
        assert browser.evaluate("document.querySelectorAll('img, script, [onerror]').length") == 0
        assert HOSTILE in browser.evaluate("document.body.innerText")


def test_a_thousand_agents_and_fifty_thousand_rounds_fit_on_a_short_page(browser, tmp_path):
    names = [f"agent-{place}" for place in range(1000)]
    folder = made_up(
        tmp_path,
        names,
        50_000,
        lambda number: {"gradient_norm": 1 / number, "absent": {names[number % 1000]: "silent"}},
        lambda _: [1.0] * 950 + [40.0] * 50,
    )
    page = drawn(folder)
    assert "The reports of 50 agents (agent-950, " in page.text
    assert ["agent-7", "50", "50 silent"] in page.rows
    assert page.path.stat().st_size < 300_000
    assert browser.open(page.path) == Visit(requests=[], errors=[])
    assert browser.evaluate("document.body.scrollHeight") < 3200
    assert browser.evaluate(CLIPPED) == []
