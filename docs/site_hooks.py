"""What MkDocs needs besides the pages: the README as the home page, formulas as MathML, and docstrings' examples."""

import html
import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


def on_files(files: Files, config: Any) -> Files:
    for name, page in (("README.md", "index.md"), ("CHANGELOG.md", "CHANGELOG.md")):
        text = (ROOT / name).read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """A link to a file of the repository, outside the manual, becomes its name."""
    return re.sub(r"\[([^\]]*)\]\((?:\.\./[^)]*|LICENSE)\)", r"\1", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Browsers render MathML themselves, so the site needs no script from the network."""

    def as_mathml(found: re.Match[str]) -> str:
        is_block = found[1] == "div"
        formula = convert(html.unescape(found[2]), display="block" if is_block else "inline")
        return f"<p>{formula}</p>" if is_block else formula

    return _FORMULA.sub(as_mathml, content)


class FencedExamples(griffe.Extension):
    """Markdown would take a doctest's prompts for quotations."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
