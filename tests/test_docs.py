"""The manual's examples run and print what their comments say, and its links and lists are complete."""

import inspect
import re
import runpy

import pytest
from helpers import ROOT
from interface import MODULES

import torchvip as vip
from torchvip_deblur.cli import main

PAGES = {path.relative_to(ROOT).as_posix(): path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if "```python" in text])
def test_examples_print_what_they_say(page, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL))
    (tmp_path / "page.py").write_text(code)
    runpy.run_path(str(tmp_path / "page.py"))
    promised = re.findall(r"^ *print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (ROOT / page).parent / name if name else ROOT / page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)$", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_every_method_set_and_flag_is_documented(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    flags = set(re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.MULTILINE))
    lists = {
        "methods": vip.methods.names(),
        "sets": [*vip.sets.__all__, *vip.operators.__all__, "L1", "Prox"],
        "deblurring": flags,
    }
    for page, names in lists.items():
        assert names
        assert [name for name in names if f"`{name}" not in PAGES[f"docs/{page}.md"]] == []


def test_no_text_is_taken_for_a_tag():
    """Markdown drops an inner product such as <a, b>, unless it is code or a formula."""
    texts = dict(PAGES)
    for module in MODULES:
        for value in (module, *(getattr(module, name) for name in module.__all__)):
            members = vars(value).items() if inspect.isclass(value) else ()
            for one in (value, *(member for name, member in members if name[0] != "_" and callable(member))):
                texts[repr(one)] = re.sub(r"(?m)^>>> .*(\n.+)*|(?<=\n\n)( {4}.*\n?)+", "", inspect.getdoc(one) or "")
    prose = {name: re.sub(r"(?s)```.*?```|`[^`]*`|\$\$.*?\$\$|\$[^$\n]*\$", "", text) for name, text in texts.items()}
    assert {name: found for name, text in prose.items() if (found := re.findall(r"<[A-Za-z].{0,20}", text))} == {}
