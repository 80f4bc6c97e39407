"""Run the manual's examples, and store their output and figures.

    python -m tools.manual                                  every page and vignette
    python -m tools.manual docs/choosing.md vignettes/claws.py

The `python` blocks of a page run in order, in an empty folder. What one prints goes into a `text` block after
it, and a figure saved as "name.png" goes into docs/figures. A vignette becomes a page in docs/vignettes.
"""

import argparse
import io
import traceback
from pathlib import Path

from PIL import Image

from tools.pages import FIGURES, render, sources, stored_at

_WIDEST = 1100
_COLOURS = 128


def store(source: Path) -> None:
    page, target = render(source), stored_at(source)
    for folder in (target.parent, FIGURES):
        folder.mkdir(exist_ok=True)
    target.write_text(page.text, "utf-8", newline="\n")
    for name, png in page.figures.items():
        _shrunk(png).save(FIGURES / name, optimize=True)


def _shrunk(png: bytes) -> Image.Image:
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.thumbnail((_WIDEST, image.height), Image.Resampling.LANCZOS)
    return image.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pages", nargs="*", type=Path, help="Markdown pages or vignettes; all by default")
    failed = False
    for source in parser.parse_args().pages or sources():
        try:
            store(source)
            print(f"{source.name}: stored", flush=True)
        except Exception:
            traceback.print_exc()
            print(f"{source.name}: FAILED, and left as it was", flush=True)
            failed = True
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
