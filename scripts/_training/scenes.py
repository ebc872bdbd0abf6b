"""Sharp patches to train on: cut from a folder's photographs, or drawn."""

import string
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from _training.cameras import log_uniform, region

SUFFIXES = {".png", ".webp", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp"}
LARGEST_PATCH = 128
_SCALES = (1.0, 0.7, 0.5, 0.35)  # reduced copies are sharper, and hold more per patch
_DRAWN_SHARE = 0.12
_OVERSAMPLING = 3
_SOFTNESS = (0.3, 0.75)  # pixels: the training pictures were reduced, and a camera's own are softer by about this


def contrast_of(picture: np.ndarray) -> float:
    """The root mean square of the brightness's gradient, for a picture (H, W, 3)."""
    grey = picture.mean(2)
    return float(np.sqrt(np.square(np.diff(grey, axis=0)).mean() + np.square(np.diff(grey, axis=1)).mean())) + 1e-4


def partly_smooth(rng: np.random.Generator, scene: np.ndarray) -> np.ndarray:
    """With a region that has no detail, as skies and skin have none."""
    width = log_uniform(rng, 2, 12)
    inside = region(rng, scene.shape[:2])[..., None]
    return inside * ndimage.gaussian_filter(scene[::-1], (width, width, 0)) + (1 - inside) * scene


def softened(rng: np.random.Generator, scene: np.ndarray) -> np.ndarray:
    width = rng.uniform(*_SOFTNESS)
    return ndimage.gaussian_filter(scene, (width, width, 0))


class Scenes:
    def __init__(self, paths: list[Path]) -> None:
        self.pictures = []
        for path in paths:
            with Image.open(path) as file:
                whole = file.convert("RGB")
            for scale in _SCALES:
                size = round(whole.width * scale), round(whole.height * scale)
                if min(size) >= LARGEST_PATCH:
                    picture = np.asarray(whole.resize(size, Image.Resampling.LANCZOS))
                    self.pictures.append((picture, contrast_of(picture / np.float32(255))))
        if not self.pictures:
            raise ValueError(f"no picture has {LARGEST_PATCH} pixels along both sides")

    def patch(self, rng: np.random.Generator, side: int) -> tuple[np.ndarray, float]:
        """A patch (side, side, 3) in [0, 1], and the contrast of a picture that it might be part of."""
        if rng.random() < _DRAWN_SHARE:
            patch = (printed_text, _spots, _shapes, _shapes)[rng.integers(4)](rng, side)
            return patch, contrast_of(patch)
        # Errors gather where there is detail, so the busier of a few patches teaches more.
        cuts = [self._cut(rng, side) for _ in range(rng.integers(1, 4))]
        patch, whole = max(cuts, key=lambda cut: contrast_of(cut[0]))
        share = rng.uniform(0.2, 1)
        varied = _varied(rng, patch)
        own = contrast_of(patch)
        return varied, whole ** (1 - share) * max(own, whole / 2) ** share * contrast_of(varied) / own

    def glow(self, rng: np.random.Generator, side: int) -> tuple[np.ndarray, float]:
        """Lights on a dark ground, as microscopes and telescopes see: spots, fibres, or a patch's bright parts."""
        if (kind := rng.random()) < 0.75:
            patch = _spots(rng, side, widest=2.4) if kind < 0.6 else _fibres(rng, side)
        else:
            patch = self.patch(rng, side)[0]
            patch = (patch - np.quantile(patch, rng.uniform(0.5, 0.9))).clip(0)
        darkest = patch.min() * rng.uniform(0.7, 1)
        patch = ((patch - darkest) * (0.8 / max(patch.max() - darkest, 0.01))).astype(np.float32)
        return patch, contrast_of(patch)

    def view(self, rng: np.random.Generator, largest: int) -> np.ndarray:
        """A whole scene (H, W, 3) with sides from 256 up to `largest`, where the photographs have that many."""
        if rng.random() < _DRAWN_SHARE:
            return (printed_text, printed_text, _shapes)[rng.integers(3)](rng, int(rng.integers(256, 384)))
        pictures = [picture for picture, _ in self.pictures]
        pictures = [picture for picture in pictures if min(picture.shape[:2]) >= 256] or pictures
        picture = pictures[rng.integers(len(pictures))]
        top, left = (rng.integers(max(length - largest, 0) + 1) for length in picture.shape[:2])
        return _varied(rng, picture[top : top + largest, left : left + largest] / np.float32(255))

    def frame(self, rng: np.random.Generator, height: int, width: int) -> np.ndarray:
        """A part of a photograph of this size, or of the largest size that the photographs allow."""
        pictures = [_varied_axes(rng, picture) for picture, _ in self.pictures]
        shortfalls = [max(height - len(one), 0) + max(width - one.shape[1], 0) for one in pictures]
        picture = pictures[rng.choice(np.flatnonzero(np.equal(shortfalls, min(shortfalls))))]
        top = rng.integers(max(len(picture) - height, 0) + 1)
        left = rng.integers(max(picture.shape[1] - width, 0) + 1)
        return _varied_colours(rng, picture[top : top + height, left : left + width] / np.float32(255))

    def _cut(self, rng: np.random.Generator, side: int) -> tuple[np.ndarray, float]:
        picture, contrast = self.pictures[rng.integers(len(self.pictures))]
        top, left = (rng.integers(length - side + 1) for length in picture.shape[:2])
        return picture[top : top + side, left : left + side] / np.float32(255), contrast


def _varied(rng: np.random.Generator, patch: np.ndarray) -> np.ndarray:
    return _varied_colours(rng, _varied_axes(rng, patch))


def _varied_axes(rng: np.random.Generator, patch: np.ndarray) -> np.ndarray:
    return np.rot90(patch, int(rng.integers(4)))[:, :: rng.choice([-1, 1])]


def _varied_colours(rng: np.random.Generator, patch: np.ndarray) -> np.ndarray:
    if rng.random() < 0.2:
        patch = patch[..., rng.permutation(3)]
    if rng.random() < 0.5:
        grey = patch.mean(2, keepdims=True)
        patch = (grey + rng.uniform(1, 2.4) * (patch - grey)).clip(0, 1)
    if rng.random() < 0.2:  # a harder print, with clean blacks and whites
        middle = float(patch.mean())
        patch = (rng.uniform(0.35, 0.65) + rng.uniform(1.2, 2.2) * (patch - middle)).clip(0, 1)
    return patch


def _colour(rng: np.random.Generator) -> tuple[int, ...]:
    return tuple(int(level) for level in (rng.uniform(0, 255) + rng.normal(0, 40, 3)).clip(0, 255))


def printed_text(rng: np.random.Generator, side: int) -> np.ndarray:
    paper, ink = ((int(level),) * 3 for level in rng.permutation([rng.uniform(0, 70), rng.uniform(170, 255)]))
    sheet = Image.new("RGB", (2 * side, 2 * side), paper if rng.random() < 0.7 else _colour(rng))
    height = int(np.exp(rng.uniform(np.log(9), np.log(48))))
    letters = string.ascii_letters + string.digits + " " * 12
    lines = ["".join(rng.choice(list(letters), 4 * side // height)) for _ in range(2 * side // height)]
    font = ImageFont.load_default(height)
    weight = int(height > 20 and rng.random() < 0.5)
    ImageDraw.Draw(sheet).multiline_text((0, 0), "\n".join(lines), ink, font, stroke_width=weight)
    sheet = sheet.rotate(rng.normal(0, 8) * (rng.random() < 0.5), Image.Resampling.BICUBIC)
    return np.asarray(sheet)[side // 2 :, side // 2 :][:side, :side] / np.float32(255)


def _spots(rng: np.random.Generator, side: int, widest: float = 1.8) -> np.ndarray:
    field = np.zeros((side, side, 3), np.float32)
    count = int(side**2 * 10 ** rng.uniform(-3, -1.8))
    rows, columns = rng.integers(side, size=(2, count))
    field[rows, columns] = rng.uniform(0.1, 1, (count, 1)) * rng.uniform(rng.random(), 1, (count, 3))
    width = rng.uniform(0.5, widest)
    field = ndimage.gaussian_filter(field, (width, width, 0), mode="wrap")
    ground = rng.uniform(0, 0.15) * (rng.random() < 0.5)
    return ground + field * np.float32(rng.uniform(0.4, 1 - ground) / field.max())


def _fibres(rng: np.random.Generator, side: int) -> np.ndarray:
    field = np.zeros((side, side, 3), np.float32)
    for _ in range(rng.integers(1, 6)):
        heading = rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.02, 4 * side).cumsum()
        path = rng.uniform(0, side, (2, 1)) + np.stack([np.sin(heading), np.cos(heading)]).cumsum(1) / 4
        np.add.at(field, tuple(path.astype(int) % side), rng.uniform(0.2, 1) * rng.uniform(0.5, 1, 3))
    width = rng.uniform(0.6, 1.8)
    field = ndimage.gaussian_filter(field, (width, width, 0), mode="wrap")
    return field / field.max()


def _shapes(rng: np.random.Generator, side: int) -> np.ndarray:
    """Dead leaves: discs, polygons and strokes of all sizes, each hiding the earlier ones."""
    large = _OVERSAMPLING * side
    sheet = Image.new("RGB", (large, large), _colour(rng))
    pen = ImageDraw.Draw(sheet)
    for _ in range(rng.integers(4, side)):
        centre = rng.uniform(0, large, 2)
        radius = min(10 / rng.uniform(0.02, 1), large / 2)
        kind = rng.integers(3)
        corners = [tuple(corner) for corner in centre + radius * rng.normal(size=(3, 2))]
        if kind == 0:
            pen.ellipse([*(centre - radius * rng.uniform(0.3, 1, 2)), *(centre + radius)], _colour(rng))
        elif kind == 1:
            pen.polygon(corners, _colour(rng))
        else:
            pen.line([tuple(centre), tuple(rng.uniform(0, large, 2))], _colour(rng), int(rng.integers(2, 12)))
    patch = np.asarray(sheet.resize((side, side), Image.Resampling.BICUBIC)) / np.float32(255)
    shading = ndimage.gaussian_filter(rng.normal(size=(side, side, 1)), (*[rng.uniform(0.5, 6)] * 2, 0))
    return (patch * (1 + rng.uniform(0, 0.08) * shading / shading.std())).clip(0, 1)
