"""Telling a still, a texture and a scene apart, and where a clip's patches may go.

A *texture* looks the same all over the frame. A *scene* has a fixed layout.
"""

from torchdt.analysis.correlation import SIDE
from torchdt.analysis.stats import ClipStats

# A clip that passes any of these limits is a scene.
MAX_STATIC_EDGES = 0.3  # fraction of the edge energy
MAX_STATIC_CONTRAST = 0.75  # fraction of the contrast
MIN_MOVING_AREA = 0.45  # fraction of the frame
MAX_HUE_CONTRAST = 0.02  # RMS, as a fraction of the clip's white
MAX_COLOUR_CONTRAST = 0.075  # the same; a short clip is allowed more, for chance differences
MAX_PERSPECTIVE = 0.25  # the grain changes by about this fraction across the frame

# A slow clip holds too few independent frames to show that it is a texture.
MAX_DECORRELATION_SECONDS = 0.32
MIN_INDEPENDENT_FRAMES = 12  # with this many it may be slower

# Within these limits a scene is a texture along its rows, as the sea under a horizon is.
MAX_ROW_STATIC_EDGES = 0.15  # fraction of the edge energy
MAX_ROW_STATIC_CONTRAST = 0.3  # fraction of the contrast
MIN_ROW_MOVING_AREA = 0.8  # fraction of each row
# Under a tilting camera nothing is static, and an island would pass for a wave.
MIN_HORIZON_CONTRAST = 0.65  # fraction of the whole frame's contrast that is static

MIN_SCENE_SPREAD = 0.7  # in a still: the colours' spread between regions, over that within them

# Above this kurtosis, a few strong edges form shapes, which a Gaussian model would lose.
MAX_GRAIN_KURTOSIS = 5.5


def kind_of(stats: ClipStats) -> str:
    """Return ``"still"``, ``"texture"`` or ``"scene"``."""
    if stats.frames == 1:
        return "still"
    return "scene" if scene_evidence(stats) else "texture"


def scene_evidence(stats: ClipStats) -> str | None:
    """Return the measurement that shows a moving clip to be a scene, in words, if there is one."""
    frame = stats.stationarity
    if frame.static_edges > MAX_STATIC_EDGES:
        return f"{frame.static_edges:.0%} of its edges stay in place"
    if frame.static_contrast > MAX_STATIC_CONTRAST:
        return f"{frame.static_contrast:.0%} of its contrast stays in place"
    if frame.moving_area < MIN_MOVING_AREA:
        return f"only {frame.moving_area:.0%} of its frame moves"
    chance = 1 + 3 * stats.decorrelation_time / stats.frames
    if (
        stats.hue_contrast > MAX_HUE_CONTRAST
        or frame.colour_contrast > MAX_COLOUR_CONTRAST * chance
    ):
        return "its regions keep colours of their own"
    # The more the regions differ, the more independent frames it takes to show that it is chance.
    unevenness = 1 + frame.colour_contrast / MAX_COLOUR_CONTRAST
    longest = max(MAX_DECORRELATION_SECONDS * stats.fps, stats.frames / MIN_INDEPENDENT_FRAMES)
    if stats.decorrelation_time * unevenness > longest:
        return "it changes too slowly to show that it is the same all over"
    if stats.perspective > MAX_PERSPECTIVE * max(1, SIDE / min(stats.size)):
        return "its grain grows from one side to the other, as in perspective"
    return None


def layout_of(stats: ClipStats) -> str:
    """Return where the clip's patches may go: ``"free"``, ``"rows"`` or ``"fixed"``."""
    if kind_of(stats) != "scene":
        return "free"
    frame, rows = stats.stationarity, stats.row_stationarity
    uniform_along_rows = (
        rows.static_edges < MAX_ROW_STATIC_EDGES
        and rows.static_contrast < MAX_ROW_STATIC_CONTRAST
        and rows.moving_area > MIN_ROW_MOVING_AREA
        # Most of the colour contrast must lie between rows, not within them.
        and rows.colour_contrast < min(MAX_HUE_CONTRAST, frame.colour_contrast / 2)
    )
    has_horizon = frame.static_contrast > MIN_HORIZON_CONTRAST
    return "rows" if uniform_along_rows and has_horizon else "fixed"


def is_scenic_still(stats: ClipStats) -> bool:
    """Tell whether a picture's large regions differ more than its detail explains."""
    between, within = stats.region_spreads
    return between > max(MAX_COLOUR_CONTRAST, within * MIN_SCENE_SPREAD)


def is_fine_grained(stats: ClipStats) -> bool:
    """Tell whether the clip is made of grain, not of shapes."""
    return stats.kurtosis < MAX_GRAIN_KURTOSIS
