"""A model for Cog that needs no GPU: it redraws a picture in two colours."""

import tempfile
import time

from cog import BaseRunner, Input, Path
from PIL import Image, ImageOps

INKS = {"ink": ("navy", "white"), "sepia": ("saddlebrown", "wheat"), "neon": ("indigo", "lime")}
SIDES = {"small": 512, "large": 2048}


class Restyle(BaseRunner):
    def run(
        self,
        image: Path = Input(description="The picture to redraw"),
        prompt: str = Input(description="ink, sepia or neon", default="ink"),
        size: str = Input(default="small", choices=["small", "large"]),
        steps: int = Input(default=20),
    ) -> Path:
        with Image.open(image) as opened:
            grey = ImageOps.exif_transpose(opened).convert("L")
        grey.thumbnail((SIDES[size], SIDES[size]))
        for step in range(steps):
            # Coinslot reads progress from the log: a line like this, or tqdm's bar.
            print(f"{100 * step // steps}%", flush=True)
            # Here a real model would be at work.
            time.sleep(0.1)
        dark, light = INKS.get(prompt.strip().lower(), INKS["ink"])
        output = Path(tempfile.mkdtemp()) / "restyled.png"
        ImageOps.colorize(grey, dark, light).save(output)
        return output
