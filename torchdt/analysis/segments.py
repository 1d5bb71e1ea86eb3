"""Which segment of a long clip to use: one sharp shot, with a calm camera and even light."""

from functools import partial
from itertools import pairwise

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from torchdt.analysis.tracks import NOISE
from torchdt.ops.lucas_kanade import solve_translation
from torchdt.ops.thumbnails import MIN_WHITE
from torchdt.tensors import chunk_length

Array = NDArray[np.floating]

# A *step* is the RMS difference between a frame and the one before it.
MIN_CUT_STEP = 0.06  # fraction of the clip's white
MIN_CUT_RATIO = 3.5  # a cut's step over the usual step near it
MAX_CUTS_PER_SECOND = 4  # so the next largest step in that second is a usual one
MAX_FLASH_SECONDS = 0.12  # after a flash, unlike a cut, the picture returns within this time

# A segment's cost is the sum of its travel, its change in log brightness, and its idle fraction.
MAX_TRAVEL = 0.3  # fraction of the shorter side; more is a current, or too much to stabilise
IDLE_STEP = 0.2  # fraction of the shot's mean step; a frame with a smaller step is idle
IDLE_WEIGHT = 4  # a frozen picture is worse than a moving camera
MIN_ADVANTAGE = 0.02  # in cost, over the first segment, which is already in memory

FOCUS_SECONDS = 0.3  # between measurements of the focus
MIN_FOCUS = 0.8  # fraction of the shot's upper quartile; a frame with less is blurred


class FrameLog:
    """A few measurements of each frame of a clip, gathered while it is decoded."""

    def __init__(self, fps: float) -> None:
        self._half_second, self._flash_frames = round(fps / 2), round(MAX_FLASH_SECONDS * fps)
        self._recent: list[Array] = []
        self._white = MIN_WHITE
        # For each frame: its step, its distance to the nearest recent frame, and its brightness.
        self._rows: list[tuple[float, float, float]] = []
        self._unsolved: list[Array] = []  # grey frames, from the last one whose shift is known
        self.focus_step = round(FOCUS_SECONDS * fps)
        self.details: list[Array] = []
        """The ``detail_energies`` of one frame in ``focus_step``, which the caller measures."""
        self._shifts = [np.zeros((1, 2), np.float32)]

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, thumbnail: Array) -> None:
        """Measure the next frame, ``(C, h, w)`` in [0, 1]. All frames must have the same size."""
        self._recent = [*self._recent[-self._flash_frames :], thumbnail]
        earlier = self._recent[:-1] or [thumbnail]
        distances = [float(np.sqrt(np.square(thumbnail - other).mean())) for other in earlier]
        self._rows.append((distances[-1], min(distances), float(thumbnail.mean())))
        self._white = max(self._white, float(thumbnail.max()))
        self._unsolved.append(thumbnail.mean(0))
        if len(self._unsolved) > chunk_length(thumbnail[0].size, torch.device("cpu")):
            self._solve_shifts()

    def shots(self) -> list[range]:
        """Return the ranges of frames between cuts."""
        (steps, nearest, _), reach = np.array(self._rows).T, self._half_second
        if len(steps) < reach:
            return [range(len(steps))]
        padded = np.pad(steps[1:], (reach + 1, reach), "reflect")
        nearby = sliding_window_view(padded, 2 * reach + 1)
        cuts = []
        for frame in np.flatnonzero(nearest > MIN_CUT_STEP * self._white):
            # Counting from the largest ignores repeated frames, and allows for uneven motion.
            usual = np.sort(nearby[frame])[-MAX_CUTS_PER_SECOND - 1]
            # After a flash, a frame is much nearer to an older frame than to the one before it.
            after = slice(frame + 1, frame + self._flash_frames + 1)
            is_flash = (steps[after] - nearest[after] > steps[frame] / 2).any()
            if nearest[frame] > MIN_CUT_RATIO * usual and not is_flash:
                cuts.append(int(frame))
        return [range(*ends) for ends in pairwise([0, *cuts, len(steps)])]

    def sharp_part(self, shot: range) -> range:
        """Return the longest run of a shot without blur, if that is at least a quarter of it."""
        measured = np.array(shot) // self.focus_step
        values = _focus(np.stack(self.details[measured[0] : measured[-1] + 1]))
        values = values[measured - measured[0]]
        reach = 2 * self.focus_step  # a median ignores a brief blur
        values = np.median(sliding_window_view(np.pad(values, reach, "edge"), 2 * reach + 1), 1)
        sharp = np.quantile(values, 0.75)
        soft = values[values < MIN_FOCUS * sharp]
        if not len(soft):
            return shot
        blurred = np.flatnonzero(values < (sharp + np.median(soft)) / 2)
        runs = (shot[a + 1 : b] for a, b in pairwise([-1, *blurred.tolist(), len(shot)]))
        longest = max(runs, key=len)
        return longest if len(longest) >= max(len(shot) / 4, 3 * reach) else shot

    def best(self, shot: range, length: int) -> range:
        """Return the segment of at most ``length`` frames, within a shot, that will loop best."""
        if len(shot) <= length:
            return shot
        self._solve_shifts()
        steps, _, brightness = np.array(self._rows[shot.start : shot.stop]).T
        steps[0] = steps[1]  # the first step is the cut itself
        xs, ys = np.concatenate(self._shifts)[shot.start : shot.stop].cumsum(0, np.float64).T

        def spans(values: Array) -> Array:
            return np.ptp(sliding_window_view(values, length), axis=1)

        travel = np.minimum(np.hypot(spans(xs), spans(ys)), MAX_TRAVEL)
        idle = sliding_window_view(steps < IDLE_STEP * steps.mean(), length).mean(1)
        costs = travel + spans(np.log(brightness + NOISE * self._white)) + IDLE_WEIGHT * idle
        first = shot.start + (int(costs.argmin()) if costs.min() < costs[0] - MIN_ADVANTAGE else 0)
        return range(first, first + length)

    def _solve_shifts(self) -> None:
        """Find how far the whole picture moves into each new frame, in shorter sides."""
        grey = torch.from_numpy(np.stack(self._unsolved)).unsqueeze(1)
        self._unsolved, side = self._unsolved[-1:], min(grey.shape[-2:])
        if side < 3 or len(grey) < 2:
            self._shifts.append(np.zeros((len(grey) - 1, 2), np.float32))
            return
        fit = solve_translation(
            (grey[:-1] + grey[1:]) / 2,
            grey.diff(dim=0),
            pool=partial(torch.mean, dim=(2, 3), keepdim=True),
            regulariser=lambda slope, _: 1e-3 * slope + 1e-12,
        )
        self._shifts.append(fit.shift.flatten(1).numpy() / side)


def _focus(energies: Array) -> Array:
    """Return each frame's focus relative to the sharp ones', from energies ``(T, 2, cells)``.

    Blur lowers the frame's ratio of fine to coarse detail, as glitter that fades does too. It takes
    fine detail from three quarters of the cells, as a fading light does too. Only blur does both.
    """
    fine, coarse = (energies + 1e-12).swapaxes(0, 1)
    signs = fine.sum(1, keepdims=True) / coarse.sum(1, keepdims=True), fine
    ratio, detail = (np.quantile(x / np.quantile(x, 0.75, 0), 0.75, 1) for x in signs)
    return np.sqrt(np.maximum(ratio, detail))
