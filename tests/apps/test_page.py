"""--report, as a parser and as Chromium see it."""

import html
import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from _benchmarks.photos import photograph
from helpers import save

from torchvip_deblur.cli import main

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
ODD_NAME = "R&D #1 %41 $style <img src=x onerror=alert(1)>.png"
FLAGS = ["--blur", "gaussian:1", "--prior", "quadratic", "--report"]
# Presses keys, and leaves what it saw in the title.
DRIVER = """<script>
const press = (key) => document.dispatchEvent(new KeyboardEvent("keydown", { key }));
const seen = { first: byId("details").querySelector("h2").textContent };
byId("after").addEventListener("load", () => {
  seen.second = byId("details").querySelector("h2").textContent;
  seen.fitted = pair.offsetWidth;
  press("z");
  seen.actual = pair.offsetWidth;
  press("ArrowLeft");
  seen.slid = split.value;
  press("f");
  seen.flipped = byId("before").style.clipPath;
  document.title = JSON.stringify(seen);
});
press("End");
</script>"""


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(ODD_NAME, photograph("astronaut", zoom=0.125))
    Path("z.png").write_bytes(b"no picture")
    assert main([ODD_NAME, "z.png", *FLAGS]) == 1
    return tmp_path / "results/index.html"


def test_names_stay_text_and_a_skipped_picture_keeps_its_entry(page):
    text = page.read_text()
    assert text.index("z.png") < text.index(html.escape(ODD_NAME))
    assert "<img src=x" not in text
    assert not re.search(r"https?:|//\w", text)
    main([ODD_NAME, "z.png", *FLAGS, "--skip-existing"])
    assert page.read_text() == text


def test_somebody_elses_page_is_not_overwritten(page):
    page.write_text("mine")
    assert main([ODD_NAME, *FLAGS]) == 2
    assert page.read_text() == "mine"


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_the_keyboard_chooses_zooms_slides_and_flips(page, tmp_path):
    page.write_text(page.read_text().replace("</body>", DRIVER + "</body>"))
    switches = ["--headless", "--no-sandbox", "--disable-gpu", "--window-size=1200,800", "--virtual-time-budget=5000"]
    switches += [f"--user-data-dir={tmp_path / 'profile'}", "--host-resolver-rules=MAP * ~NOTFOUND"]
    done = subprocess.run(
        [CHROMIUM, *switches, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120
    )
    seen = json.loads(html.unescape(re.search("<title>(.*?)</title>", done.stdout)[1]))
    assert seen.pop("fitted") > 400
    assert seen == {"first": ODD_NAME, "second": ODD_NAME, "actual": 64, "slid": "45", "flipped": "inset(0px)"}
