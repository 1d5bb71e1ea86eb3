"""Drawing on the frame that ``inspect`` writes. All coordinates are pixels of the file."""

from collections.abc import Iterable, Sequence
from itertools import count, product

import numpy as np
import torch
from kornia.geometry import transform_points, warp_perspective
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from torchdt.analysis.clip import Clip
from torchdt.ops.morphology import erode
from torchdt.tensors import as_float, stored_as

LINES_OF_TEXT = 45  # that would fill the picture's height
MIN_TEXT = 10  # pixels


class Overlay:
    """A frame ``(C, H, W)`` of a file, with drawings of the ``clip`` that was prepared from it."""

    def __init__(self, frame: Tensor, clip: Clip) -> None:
        pixels = stored_as(frame.expand(max(3, len(frame)), -1, -1), torch.uint8)
        self.frame = Image.fromarray(pixels.permute(1, 2, 0).numpy()).convert("RGBA")
        self.layer = Image.new("RGBA", self.frame.size)
        self.pen, self.clip = ImageDraw.Draw(self.layer), clip
        self.text = max(MIN_TEXT, min(self.frame.size) // LINES_OF_TEXT)
        self.line = max(1, self.text // 8)
        self.legend = ["a grid in the file's pixels"]

    def draw_parts(self, replayed: Tensor) -> None:
        """Show what is cropped away, the mask, and what is ``replayed``, ``(h, w)`` of the clip."""
        if (unused := ~self._in_file(torch.ones_like(replayed))).any():
            self._tint(unused, (0, 0, 0), 170, "what is cropped away darkened")
        if self.clip.mask is not None:
            self._tint(self._in_file(self.clip.mask), (0, 255, 0), 40, "the mask in green")
        if replayed.any():
            self._tint(self._in_file(replayed), (255, 0, 255), 50, "what is replayed in magenta")

    def draw_flow(self, flow: Tensor) -> None:
        """Draw a flow that broadcasts to ``(2, h, w)`` of the clip, as short arrows to scale."""
        step, (height, width) = 2 * self.text, self.clip.stats.size
        axes = (torch.arange(step // 2, length, step) for length in self.frame.size)
        starts = torch.cartesian_prod(*axes)
        to_clip = self.clip.from_file
        xs, ys = transform_points(to_clip[None], starts[None].float())[0].round().long().T
        inside = (xs >= 0) & (xs < width) & (ys >= 0) & (ys < height)
        moving = flow.expand(2, height, width) * (1 if self.clip.mask is None else self.clip.mask)
        vectors = moving[:, ys[inside], xs[inside]].T @ to_clip[:2, :2].inverse().T
        if vectors.any():
            ends = starts[inside] + vectors * (0.8 * step / vectors.norm(dim=1).max())
            for arrow in torch.cat([starts[inside], ends], 1)[vectors.any(1)].tolist():
                self._arrow(arrow, "cyan", max(1, self.line // 2))
            self.legend.append("the flow in cyan")

    def draw_grid(self) -> None:
        """Draw lines at round coordinates, with room for a label between them."""
        round_numbers = (digit * 10**power for power in count() for digit in (1, 2, 5))
        step = next(n for n in round_numbers if n >= 4 * self.text)
        (width, height), font = self.frame.size, ImageFont.load_default(self.text)
        xs, ys = range(step, width, step), range(step, height, step)
        for line in [(x, 0, x, height) for x in xs] + [(0, y, width, y) for y in ys]:
            self.pen.line(line, (255, 255, 255, 130), max(1, self.line // 2))
        for x, y in [*product(xs, [0]), *product([0], ys)]:
            corner, label = (x + 2 * self.line, y + self.line), str(x or y)
            if corner[0] + font.getlength(label) <= width:  # a part of a number would mislead
                self.pen.text(corner, label, "white", font, stroke_width=1, stroke_fill="black")

    def draw_arrows(self, arrows: Sequence[Sequence[float]]) -> None:
        """Draw the arrows as they were typed."""
        for arrow in arrows:
            self._arrow(arrow, "yellow", 2 * self.line)
        if arrows:
            self.legend.append("the arrows in yellow")

    def result(self) -> Tensor:
        """Return the picture, ``(4, H, W)``."""
        pixels = np.array(Image.alpha_composite(self.frame, self.layer))
        return as_float(torch.from_numpy(pixels).permute(2, 0, 1))

    def _in_file(self, mask: Tensor) -> Tensor:
        """Move a mask of the prepared clip back onto the frame."""
        to_file, size = self.clip.from_file.inverse()[None], self.frame.size[::-1]
        return warp_perspective(mask[None, None].float(), to_file, size, "nearest")[0, 0] > 0

    def _tint(self, where: Tensor, colour: Iterable[int], opacity: int, meaning: str) -> None:
        outline = where & ~erode(where, self.line)
        for part, alpha in ((where, opacity), (outline, 255)):
            self.layer.paste((*colour, alpha), mask=Image.fromarray(part.numpy()))
        self.legend.append(meaning)

    def _arrow(self, arrow: Sequence[float], colour: str, width: int) -> None:
        start, end = complex(*arrow[:2]), complex(*arrow[2:])
        # A tip far outside the frame is drawn nearer, since Pillow's coordinates overflow.
        length = min(abs(end - start), sum(self.frame.size))
        direction = (end - start) / (abs(end - start) or 1)
        end, back = start + length * direction, -direction * min(length / 3, self.text)
        for point in (start, end + back * (1 + 0.5j), end + back * (1 - 0.5j)):
            self.pen.line((point.real, point.imag, end.real, end.imag), colour, width)
