"""The report as a real browser shows it."""

import html
import json
import os
import re
import shutil
import subprocess

import matplotlib
import pytest
from synthetic_fit import study_fit

matplotlib.use("Agg")
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
pytestmark = pytest.mark.skipif(
    BROWSER is None, reason="no chromium on the PATH to show the report"
)

# The report has no script, so a second page holds it in a frame as narrow as a phone, and looks.
PROBE = """<!DOCTYPE html><meta charset="utf-8"><pre id="seen"></pre>
<iframe src="report.html" width="400" onload="look(this.contentDocument)"></iframe>
<script>
function look(page) {
  const all = [...page.querySelectorAll("*")];
  seen.textContent = JSON.stringify({
    title: page.title,
    text: page.body.innerText,
    tags: [...new Set(all.map(e => e.localName))],
    links: all.flatMap(e => ["src", "href"].map(a => e.getAttribute(a)?.slice(0, 22) ?? [])).flat(),
    ids: all.map(e => e.id),
    images: [...page.images].map(image => image.naturalWidth),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    alert: getComputedStyle(page.querySelector(".alert")).borderLeftWidth,
  });
}
</script>"""


def look(folder):
    (folder / "probe.html").write_text(PROBE)
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--allow-file-access-from-files", f"--user-data-dir={folder / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *flags, "--dump-dom", (folder / "probe.html").as_uri()]
    page = subprocess.run(command, capture_output=True, check=True, timeout=180).stdout.decode()
    return json.loads(html.unescape(re.search('<pre id="seen">(.*?)</pre>', page, re.S)[1]))


def test_the_report_stands_alone_and_keeps_names_as_text(tmp_path):
    channels = ["<script>document.title=1</script>", r"$\x$ &amp; 脳"]
    factors = {"<u>task": ['"><i>go', "</pre><!--"]}
    title, note = "</title><b>$1", "<video>" + "long" * 60
    fit = study_fit(factors, group="<s>rat", channels=channels)
    fit.report(tmp_path / "report.html", title=title, notes=[note])
    seen = look(tmp_path)
    assert seen["title"] == title
    for name in (title, note, *channels, *factors, *factors["<u>task"], "<s>rat"):
        assert name in seen["text"]
    assert not {"script", "u", "i", "b", "s", "video", "link"} & set(seen["tags"])
    inside = {"data:image/png;base64,", *(f"#{name}" for name in seen["ids"])}
    assert seen["links"] and set(seen["links"]) <= inside
    assert len(seen["images"]) == 3 and min(seen["images"]) > 500
    assert seen["overflow"] == 0 and seen["alert"] == "4px"
    assert "font lacks letters" in seen["text"] and "Methods" in seen["text"]
