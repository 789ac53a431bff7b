import base64
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.study.support import filled, write_rows

IDS = ["<b>", "=2+3", "<script>window.ran=1</script>", '"><img src=x>', "$x^$", "_a", "\u6c34", "x" * 300]
PLOTS = [
    "Ranking",
    "What matters",
    "Feature effects",
    "Allocation by batch",
    "Fitted against observed",
    "History of results",
]
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


def start(user):
    write_rows("c.csv", [{"id": id, "<i>x": i, "kind": "<u>" * (i % 2)} for i, id in enumerate(IDS)])
    user.init(Path("c.csv").read_text(encoding="utf-8"))


def pictures(user):
    user.do("report", "-o", "report.html")
    found = re.findall(
        r'<img alt="(.*?)" src="data:image/svg\+xml;base64,(.*?)"', Path("report.html").read_text("utf-8")
    )
    return {name: "".join(ElementTree.fromstring(base64.b64decode(svg)).itertext()) for name, svg in found}


def test_a_report_grows_with_the_study(user):
    start(user)
    assert pictures(user) == {}
    rows = filled(user.plan())
    user.record(rows[:1])
    assert list(pictures(user)) == ["Ranking", "Allocation by batch", "History of results"]
    user.record(rows)
    user.do("withdraw", IDS[-1])
    user.do("extend", "--batches", 1)
    texts = pictures(user)
    assert list(texts) == PLOTS and user.status()["best"] in texts["Allocation by batch"]
    assert all(id in texts["Ranking"] for id in IDS[:-1]) and "kind = <u>" in texts["Feature effects"]


@pytest.mark.filterwarnings("error::UserWarning")
def test_wide_characters_are_shortened_by_their_width_in_plots_only(user):
    ids = ["\u9ad8\u6e29\u9ad8\u5727\u6761\u4ef6" * 7, "\u4f4e\u6e29\u4f4e\u5727\u6761\u4ef6" * 7]
    user.init("id\n" + "\n".join(ids))
    user.record([{"id": ids[row % 2], "reward": row} for row in range(4)])
    user.plan()
    assert f"{ids[0][:13]}\u2026{ids[0][-7:]}" in pictures(user)["Ranking"]
    assert ids[0] in Path("report.html").read_text("utf-8")


def test_a_report_starts_with_the_answer_and_has_no_empty_section(user):
    user.init("id\nA\nB\nC\n", "--control", "A", "--require", 'a"&b<=1')
    assert pictures(user) == {} and re.findall("<h2>(.*?)<", Path("report.html").read_text("utf-8")) == [
        "History"
    ]
    user.record('id,count,sum,"a""&b mean"\nA,9000,180,0.5\nB,9000,270,0.4\nC,9000,400,3\n')
    texts, page = pictures(user), Path("report.html").read_text("utf-8")
    assert re.findall("<h2>(.*?)<", page) == ["Ranking", "Limits", "Fitted against observed", "History"]
    assert page.index("Best so far, with a&quot;&amp;b &lt;= 1: B") < page.index("3 candidates")
    assert "A (control)" in texts["Against the control"] and "%" in texts["History of results"]
    assert '<tr class="control"><td data-name="id">A (control)' in page


def test_the_report_in_a_browser(user):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if browser is None:
        pytest.skip("no Chromium on PATH")
    api = pytest.importorskip("playwright.sync_api")
    start(user)
    user.record(filled(user.plan()))
    user.do("report", "-o", "report.html")
    address, requests, complaints = Path("report.html").resolve().as_uri(), [], []
    with api.sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=browser, args=FLAGS.split())
        page = chromium.new_page(viewport={"width": 420, "height": 800})
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(address)
        assert (
            page.evaluate("[...document.images].filter(i => i.naturalWidth > 100).map(i => i.alt)") == PLOTS
        )
        names = page.locator(".wide td:first-child").evaluate_all("all => all.map(td => td.firstChild.data)")
        assert sorted(names) == sorted(IDS)
        assert page.locator("b, i, u, script").count() == 0
        for width, media in [(320, "screen"), (900, "screen"), (680, "print")]:
            page.set_viewport_size({"width": width, "height": 800})
            page.emulate_media(media=media)
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.locator("td").evaluate_all("all => all.every(td => td.scrollWidth <= td.clientWidth)")
        assert user.status()["best"] in page.locator(".verdict").inner_text()
        chromium.close()
    assert [url for url in requests if not url.startswith("data:")] == [address] and not complaints
