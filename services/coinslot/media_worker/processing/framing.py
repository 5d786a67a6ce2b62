"""The size and frame rate of an export, and where each clip's picture goes in it."""

from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar, NamedTuple

from coinslot.chassis.errors import Invalid

ORIGINAL = "original"
ASPECT_RATIOS = (ORIGINAL, "16:9", "9:16", "1:1", "4:5", "4:3", "3:4", "21:9")

_DEFAULT_SHORT_SIDE = 1080
_MAX_LONG_SIDE = 5120
_MIN_SIDE = 16
_WHOLE_RATES = [Fraction(rate) for rate in (24, 25, 30, 48, 50, 60)]
_NTSC_RATES = [Fraction(rate * 1000, 1001) for rate in (24, 30, 60)]


class Size(NamedTuple):
    width: int
    height: int


class Box(NamedTuple):
    width: int
    height: int
    x: int
    y: int


@dataclass(frozen=True)
class Crop:
    """A region of the upright picture, from its top left, with the whole as 1."""

    FIELD: ClassVar[str] = "crop"

    x: float = 0
    y: float = 0
    width: float = 1
    height: float = 1

    def __post_init__(self) -> None:
        name = self.FIELD
        if min(self.x, self.y) < 0 or min(self.width, self.height) <= 0:
            raise Invalid(f"{name} must be inside the picture, and not empty.", field=name)
        for start, length in (("x", "width"), ("y", "height")):
            # The limit has some slack, because apps compute these in single precision.
            if getattr(self, start) + getattr(self, length) > 1.001:
                raise Invalid(f"{name}.{start} plus {name}.{length} must be at most 1.", field=name)


@dataclass(frozen=True)
class Framing:
    aspect_ratio: str = ORIGINAL
    crop: Crop = Crop()
    # The short side. With 0, the footage's own, up to 1080.
    resolution: int = 0

    def region(self, picture: Size) -> Box:
        """The part of a picture that is shown: the crop, trimmed evenly to the aspect ratio."""
        width, height = picture.width * self.crop.width, picture.height * self.crop.height
        middle_x = picture.width * self.crop.x + width / 2
        middle_y = picture.height * self.crop.y + height / 2
        if ratio := self._ratio:
            width, height = min(width, height * ratio), min(height, width / ratio)
        across, x = _placed(width, middle_x, picture.width)
        down, y = _placed(height, middle_y, picture.height)
        return Box(across, down, x, y)

    def canvas(self, first_picture: Size) -> Size:
        region = self.region(first_picture)
        ratio = self._ratio or region.width / region.height
        short = self.resolution or min(region.width, region.height, _DEFAULT_SHORT_SIDE)
        short_side = max(min(short, _MAX_LONG_SIDE / max(ratio, 1 / ratio)), _MIN_SIDE)
        long_side = min(short_side * max(ratio, 1 / ratio), _MAX_LONG_SIDE)
        sides = _even(long_side), _even(short_side)
        return Size(*sides) if ratio >= 1 else Size(*reversed(sides))

    def fitted(self, region: Box, canvas: Size) -> Size:
        """A clip of another shape gets bars, unless an aspect ratio has cropped it to fit."""
        scale = min(canvas.width / region.width, canvas.height / region.height)
        size = Size(_even(region.width * scale), _even(region.height * scale))
        close = canvas.width - size.width <= 2 and canvas.height - size.height <= 2
        return canvas if self._ratio or close else size

    @property
    def _ratio(self) -> float | None:
        if self.aspect_ratio == ORIGINAL:
            return None
        width, height = map(int, self.aspect_ratio.split(":"))
        return width / height


def standard_rate(measured: float) -> Fraction:
    """The usual frame rate that is nearest. Slow or uneven footage gets 30."""
    for rate in _NTSC_RATES:
        if abs(measured - rate) < 0.005:
            return rate
    if measured < 23:
        return Fraction(30)
    nearest = min(_WHOLE_RATES, key=lambda rate: abs(rate - measured))
    # A phone in poor light falls short of its 30 or 60; it has not chosen 25 or 50.
    return nearest if abs(nearest - measured) < 0.2 else Fraction(30 if measured < 40 else 60)


def _even(length: float) -> int:
    return max(2 * round(length / 2), 2)


def _placed(length: float, middle: float, whole: int) -> tuple[int, int]:
    """An even length and an even start that stay inside the whole."""
    even = min(_even(length), whole - whole % 2)
    start = min(max(round(middle - even / 2), 0), whole - even)
    return even, start - start % 2
