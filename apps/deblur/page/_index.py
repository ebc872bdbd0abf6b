"""Writes index.html."""

import json
import string
from collections import Counter
from html import escape
from importlib import resources
from pathlib import Path

from ..errors import UsageError
from ..files.writing import atomically
from ..report import Outcome
from ..sources import PAGE, PAGE_FOLDER
from ._entries import Entry, entry_for

_ORDER = ("error", "failed", "not converged", "unchanged", "restored", "skipped")
_MARK = b'<meta name="generator" content="torchvip-deblur">'


def check_replaceable(out: Path) -> None:
    path = out / PAGE
    if path.exists() and not (path.is_file() and _MARK in path.read_bytes()):
        raise UsageError(f"--report would overwrite {path}, which is no earlier report; give another --out")


def write_page(out: Path, outcomes: list[Outcome]) -> Path:
    entries = sorted((entry_for(out, outcome) for outcome in outcomes), key=lambda entry: _ORDER.index(entry.outcome))
    counts = Counter(entry.outcome for entry in entries)
    template, style, script = (
        (resources.files(__package__) / f"page.{suffix}").read_text(encoding="utf-8")
        for suffix in ("html", "css", "js")
    )
    text = string.Template(template).substitute(
        style=style,
        script=script,
        summary=", ".join(f"{count} {outcome}" for outcome, count in counts.items()),
        items="\n".join(map(_item, entries)),
    )
    try:
        with atomically(out / PAGE) as file:
            file.write(text.encode(errors="backslashreplace"))
    except OSError as error:
        raise UsageError(f"cannot write {out / PAGE}: {error.strerror}") from None
    return out / PAGE


def _item(entry: Entry) -> str:
    """A button, and the details that are shown when it is chosen. A template's pictures are not loaded before that."""
    stem = f"{PAGE_FOLDER}/{entry.key}"
    link = f' data-stem="{stem}"' if entry.key else ""
    if entry.channels:
        link += f' data-channels="{entry.channels}" data-planes="{escape(json.dumps(list(entry.planes)))}"'
    badge = f'<span class="outcome {entry.outcome.replace(" ", "-")}">{entry.outcome}</span>'
    details = [f"<h2>{escape(entry.name)}</h2>", badge]
    details += [f"<p>{escape(remark)}</p>" for remark in entry.remarks]
    facts = "".join(f"<dt>{escape(name)}</dt><dd>{escape(value)}</dd>" for name, value in entry.facts.items())
    details.append(f"<dl>{facts}</dl>")
    for number, caption in enumerate(entry.captions):
        picture = f'<img src="{stem}_inset{number}.png" alt="">'
        details.append(f"<figure>{picture}<figcaption>{escape(caption)}</figcaption></figure>")
    button = f'<button{link}><span class="name">{escape(entry.name)}</span>{badge}</button>'
    return f"<li>{button}<template>{''.join(details)}</template></li>"
