"""The comparison sheet and the convergence plot."""

import contextlib
import logging
from typing import Any, BinaryIO, NamedTuple

import torch
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager, get_font
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from .views import Inset, viewable

logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)  # few fonts have a bold face
_USUAL_FONT = "DejaVu Sans"
_DPI = 100
_PANEL = 512  # pixels along a panel's longer side
_GAP = 12
_CAPTION = 30
_KERNEL = 220


class Panel(NamedTuple):
    name: str
    image: Tensor
    scores: dict[str, float] | None


def _shrunk(image: Tensor) -> Tensor:
    if max(image.shape[1:]) <= _PANEL:
        return image
    from torchvision.transforms.v2.functional import resize

    return resize(image, [max(round(side * _PANEL / max(image.shape[1:])), 1) for side in image.shape[1:]])


def _busiest(preview: Tensor, shape: torch.Size) -> tuple[slice, slice]:
    """The window of the full picture, of the preview's size, in which the preview has most edges."""
    grey = preview.mean(0, keepdim=True)
    edges = grey.diff(dim=1, prepend=grey[:, :1]).abs() + grey.diff(dim=2, prepend=grey[..., :1]).abs()
    cells = torch.nn.functional.adaptive_avg_pool2d(edges, 5)
    window = []
    for cell, size, side in zip(divmod(int(cells.argmax()), 5), preview.shape[1:], shape[1:], strict=True):
        start = min(max(round((cell + 0.5) * side / 5 - size / 2), 0), side - size)
        window.append(slice(start, start + size))
    return window[0], window[1]


def comparison_sheet(file: BinaryIO, title: str, panels: list[Panel], insets: list[Inset], is_cmyk: bool) -> None:
    """The pictures side by side. A large picture also gets a row of details at full size."""
    rows = [[(_caption(panel), _shrunk(panel.image)) for panel in panels]]
    shape = panels[0].image.shape
    if max(shape[1:]) > 1.2 * _PANEL:
        window = _busiest(rows[0][-1][1], shape)
        rows.append([(f"{panel.name}, detail at full size", panel.image[:, window[0], window[1]]) for panel in panels])
    zoom = max(_PANEL // max(shape[1:]), 1)
    tall, wide = (zoom * side for side in rows[0][0][1].shape[1:])
    tall = max(tall, _KERNEL)
    wide = max(wide, 300)
    width = len(panels) * (wide + _GAP) + _KERNEL + 3 * _GAP
    inset_height = _KERNEL + _CAPTION + _GAP
    height = max(len(rows) * (tall + _CAPTION), len(insets) * inset_height) + _CAPTION + _GAP
    figure = Figure(figsize=(width / _DPI, height / _DPI), dpi=_DPI)

    def place(left: int, top: int, size: tuple[int, int], caption: str, pixels: Tensor) -> None:
        axes = figure.add_axes((left / width, 1 - (top + size[1]) / height, size[0] / width, size[1] / height))
        axes.imshow(pixels.numpy(), cmap="magma", vmin=0, vmax=1, interpolation="nearest")
        axes.set_title(caption, fontsize=10)
        axes.set_axis_off()

    for i, row in enumerate(rows):
        for j, (caption, image) in enumerate(row):
            place(
                _GAP + j * (wide + _GAP),
                2 * _CAPTION + i * (tall + _CAPTION),
                (wide, tall),
                caption,
                viewable(image, is_cmyk),
            )
    for i, inset in enumerate(insets):
        place(width - _KERNEL - _GAP, 2 * _CAPTION + i * inset_height, (_KERNEL, _KERNEL), *inset)
    figure.text(_GAP / width, 1 - 8 / height, **_legible(title), va="top", weight="bold")
    _save(figure, file)


def _caption(panel: Panel) -> str:
    return (
        f"{panel.name}: {panel.scores['psnr']:.2f} dB, SSIM {panel.scores['ssim']:.3f}" if panel.scores else panel.name
    )


def convergence_plot(file: BinaryIO, title: str, curves: dict[str, list[float]]) -> None:
    figure = Figure(figsize=(6.4, 4), dpi=_DPI)
    axes = figure.add_axes((0.14, 0.13, 0.82, 0.78))
    for name, residuals in curves.items():
        marker = "." if len(residuals) < 40 else ""
        axes.semilogy([max(residual, 1e-12) for residual in residuals], marker=marker, label=name)
    axes.set(xlabel="iteration of the final solve", ylabel="residual, relative to the first")
    style = _legible(title)
    axes.set_title(style.pop("s"), **style)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend()
    _save(figure, file)


def _legible(title: str) -> dict[str, Any]:
    """The title with the installed fonts that have its letters. A letter that none has is spelt by its number."""
    missing = set(title)
    families = list[str]()
    for entry in sorted(fontManager.ttflist, key=lambda entry: (entry.name != _USUAL_FONT, entry.name)):
        if missing and entry.style == "normal" and not entry.name.startswith(("Last Resort", "cm", "STIX")):
            with contextlib.suppress(OSError, RuntimeError):  # a font that has gone, or has only coloured bitmaps
                font = get_font(entry.fname)
                if found := {letter for letter in missing if font.get_char_index(ord(letter))}:
                    missing = missing - found
                    families = [*families, entry.name]
    text = "".join(f"[U+{ord(letter):04X}]" if letter in missing else letter for letter in title)
    return {"s": text, "family": list(dict.fromkeys([_USUAL_FONT, *families])), "parse_math": False}


def _save(figure: Figure, file: BinaryIO) -> None:
    figure.savefig(file, format="png", pil_kwargs={"compress_level": 3})
