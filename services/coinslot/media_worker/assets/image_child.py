"""The child that reads an image, and writes it upright and in sRGB, with a thumbnail.

FFmpeg then only ever meets a JPEG or a PNG of our own, which no longer says where it was taken.
"""

import contextlib
import io
import json
import sys
import warnings

from PIL import Image, ImageCms, ImageOps, UnidentifiedImageError
from pillow_heif import register_heif_opener

from coinslot.media_worker import limits

_FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "HEIF", "AVIF", "BMP", "TIFF")
_THUMBNAIL = (240, 240)


def prepare(path: str) -> dict[str, object]:
    with Image.open(path, formats=_FORMATS) as opened:
        image = _in_srgb(ImageOps.exif_transpose(opened))
    image.thumbnail((limits.MAX_KEPT_IMAGE_SIDE,) * 2, Image.Resampling.LANCZOS)
    image.info.clear()
    suffix = ".png" if image.mode == "RGBA" else ".jpg"
    image.save(f"image{suffix}", quality=92, subsampling=0)
    ImageOps.fit(image, _THUMBNAIL, Image.Resampling.LANCZOS).save(f"thumbnail{suffix}", quality=85)
    return {"suffix": suffix, "width": image.width, "height": image.height}


def _in_srgb(image: Image.Image) -> Image.Image:
    """Convert to RGB, or to RGBA if any pixel is transparent."""
    alpha = image.convert("RGBA").getchannel("A") if image.has_transparency_data else None
    profile = image.info.get("icc_profile")
    if image.mode.startswith("I"):
        # Sixteen bits of grey, which `convert` would clip and not scale.
        image = image.point(lambda level: level / 257)
    if image.mode != "CMYK":
        image = image.convert("RGB")
    if profile:
        with contextlib.suppress(ImageCms.PyCMSError):
            srgb = ImageCms.createProfile("sRGB")
            image = ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, 0, "RGB") or image  # type: ignore[arg-type]
    image = image.convert("RGB")
    if alpha and alpha.getextrema() != (255, 255):
        image.putalpha(alpha)
    return image


def main(path: str) -> dict[str, object]:
    """The image's description or a refusal. Empty if the file is not an image."""
    register_heif_opener()
    Image.MAX_IMAGE_PIXELS = limits.MAX_IMAGE_PIXELS
    warnings.simplefilter("error", Image.DecompressionBombWarning)
    try:
        return prepare(path)
    except UnidentifiedImageError:
        return {}
    except (Image.DecompressionBombError, Image.DecompressionBombWarning, MemoryError):
        return {"refused": f"The image must have at most {limits.MAX_IMAGE_PIXELS:,} pixels."}
    except (OSError, ValueError, SyntaxError, EOFError, RuntimeError):
        return {"refused": "The image is cut short or damaged."}


if __name__ == "__main__":
    json.dump(main(sys.argv[1]), sys.stdout)
