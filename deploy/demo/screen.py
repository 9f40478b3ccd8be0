"""Pictures on a terminal: two pixels a cell in colour, or else shaded with letters."""

from collections.abc import Mapping

import numpy as np
from PIL import Image
from rich.color import Color
from rich.console import Console
from rich.style import Style
from rich.text import Text

from coordinator_free.arrays import Matrix
from deploy.demo.faces import as_image

_GAP = "  "
_SHADES = "@#*+=-:. "


def show_pictures(console: Console, pictures: Mapping[str, Matrix]) -> None:
    """Side by side, each under its caption."""
    room = (console.width - len(_GAP) * len(pictures)) // len(pictures)
    side = max(2, min(room, *map(len, pictures.values())) // 2 * 2)
    in_colour = (
        console.color_system in ("256", "truecolor")
        and console.encoding.startswith("utf")
        and not console.no_color
    )
    columns = [
        [
            Text(caption[:side].ljust(side), "bold"),
            *(_blocks if in_colour else _letters)(as_image(values), side),
        ]
        for caption, values in pictures.items()
    ]
    for cells in zip(*columns, strict=True):
        console.print(Text(_GAP) + Text(_GAP).join(cells), no_wrap=True, overflow="crop")


def _blocks(image: Image.Image, side: int) -> list[Text]:
    rows = np.asarray(image.resize((side, side), Image.Resampling.HAMMING)).tolist()
    return [
        Text.assemble(
            *(
                ("▀", Style(color=Color.from_rgb(*top), bgcolor=Color.from_rgb(*bottom)))
                for top, bottom in zip(upper, lower, strict=True)
            )
        )
        for upper, lower in zip(rows[::2], rows[1::2], strict=True)
    ]


def _letters(image: Image.Image, side: int) -> list[Text]:
    grey = np.asarray(image.convert("L").resize((side, side // 2), Image.Resampling.BOX), float)
    levels = np.rint((len(_SHADES) - 1) * (grey - grey.min()) / (np.ptp(grey) or 1)).astype(int)
    return [Text("".join(_SHADES[level] for level in row)) for row in levels]
