import pytest
import torch
from kornia.geometry import remap, transform_points, warp_perspective
from torch.testing import assert_close

import torchdt as dt
from tests.support import (
    SCENES,
    TEXTURES,
    data,
    footage,
    real_clip,
    seeded,
    shaken,
    sliding,
    valley,
    water,
)
from torchdt import metrics
from torchdt.analysis import warping
from torchdt.functional import camera_motion


def error_in_pixels(found, shake, size):
    """The largest displacement of a frame's corner that remains once the shake is undone."""
    corners = torch.tensor([[0.0, 0], [size[1], 0], [0, size[0]], [size[1], size[0]]])
    positions = transform_points(found @ shake, corners.expand(len(found), -1, -1))
    return (positions - positions.median(0).values).norm(dim=-1).max()


def test_a_known_shake_is_found_beside_running_water_and_a_fixed_clip_in_the_batch_stays():
    clip = valley()
    moved, shake = shaken(clip)
    found = camera_motion(torch.stack([moved, clip]))
    assert error_in_pixels(found[0], shake, clip.shape[-2:]) < 0.3
    assert torch.equal(found[1], torch.eye(3).expand(len(clip), 3, 3))
    undone = warp_perspective(moved, found[0], clip.shape[-2:])[..., 10:40, 10:-10]
    assert undone.std(0).mean() < moved[..., 10:40, 10:-10].std(0).mean() / 5


def test_the_stabilised_clip_is_steady_and_zoomed_just_enough_to_hide_the_borders():
    clip = valley()
    moved, _ = shaken(clip)
    stabilised, motion = dt.stabilise(moved), camera_motion(moved)
    assert stabilised.shape == clip.shape
    assert (
        metrics.steadiness(stabilised) > metrics.steadiness(clip) - 0.03 > metrics.steadiness(moved)
    )
    height, width = clip.shape[-2:]
    corners = torch.tensor([[0.0, 0], [width - 1, 0], [0, height - 1], [width - 1, height - 1]])
    window = warping.common_view(motion, clip.shape[-2:])
    read = transform_points(motion.inverse() @ window, corners.expand(len(clip), -1, -1))
    margin = torch.minimum(read, corners[-1] - read).min()
    assert -0.01 < margin < 0.5
    expected = warp_perspective(
        moved, window.inverse() @ motion, (height, width), "bicubic", "border"
    )
    assert_close(stabilised, expected, atol=1e-3, rtol=0)


def test_stabilise_is_differentiable_in_the_pixels():
    moved = shaken(valley(12))[0].double().requires_grad_()
    stabilised = dt.stabilise(moved)
    assert not torch.equal(stabilised, moved)
    # Each output pixel is a weighted mean of input pixels.
    assert torch.autograd.grad(stabilised.sum(), moved)[0].sum() == pytest.approx(
        stabilised.numel()
    )


def flame():
    """One object that sways on a plain background."""
    x, y = torch.linspace(-1, 1, 96), torch.linspace(-1, 1, 96).unsqueeze(1)
    sway = 0.06 * (torch.arange(40) / 3).sin().view(-1, 1, 1, 1)
    return (-((x - sway) / 0.1).square() - (y / 0.4).square()).exp()


def dolly():
    """A camera that goes forward: near things grow faster than far ones."""
    rocks = valley(1, (200, 128))[..., :96, :].expand(40, -1, -1, -1)
    y, x = torch.meshgrid(torch.linspace(-1, 1, 96), torch.linspace(-1, 1, 128), indexing="ij")
    nearing = 1 + torch.linspace(0, 0.15, 40).view(-1, 1, 1) * (1.2 + y + x.abs())
    return remap(rocks, x / nearing, y / nearing, "bicubic", "border", True, True).clamp(0, 1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: water(40, (64, 80)),
        lambda: dt.examples.fire(40, (64, 80), generator=seeded()),
        lambda: sliding(12, (96, 96)),
        lambda: torch.full((9, 3, 40, 40), 0.3),
        lambda: water(1, (64, 64)),
        lambda: water(9, (5, 7)),
        flame,
        dolly,
    ],
)
def test_a_clip_without_shake_or_that_cannot_be_stabilised_comes_back_unchanged(make):
    assert torch.equal(dt.stabilise(make()), make())


def test_a_wrong_video_is_refused_by_name():
    with pytest.raises(TypeError, match="video must be a tensor"):
        dt.stabilise("clip.mp4")


@pytest.mark.clips
@pytest.mark.parametrize("name", TEXTURES + SCENES)
def test_real_textures_and_fixed_scenes_come_back_unchanged(name):
    clip = real_clip(name, 256)
    assert torch.equal(dt.stabilise(clip), clip)


@pytest.mark.slow
@pytest.mark.clips
@pytest.mark.parametrize(
    "name",
    [
        "campfire_night",
        "clouds_timelapse",
        "flag_closeup",
        "leaves_rain",
        "smoke_plume_black",
        "waterfall_pool",
    ],
)
def test_footage_from_a_tripod_comes_back_unchanged(name):
    clip = footage(f"{name}.mp4")
    assert torch.equal(dt.stabilise(clip), clip)


@pytest.mark.clips
@pytest.mark.filterwarnings("ignore:.* variable frame rate")
@pytest.mark.parametrize(
    ("name", "minimum"), [("beach", 0.66), ("lake_swan", 0.87), ("weir", 0.86)]
)
def test_hand_held_footage_becomes_steady(name, minimum):
    clip = footage(f"{name}_handheld.mp4")
    assert metrics.steadiness(dt.stabilise(clip)) >= minimum > metrics.steadiness(clip)


@pytest.mark.clips
def test_a_known_shake_at_720p_is_found_to_half_a_pixel():
    clip = dt.read_video(data("footage/waterfall_pool.mp4"), frames=24)
    moved, shake = shaken(clip)
    assert error_in_pixels(camera_motion(moved), shake, clip.shape[-2:]) < 0.5


def test_a_close_up_in_which_only_the_edges_stand_still_is_stabilised():
    clip = valley(1, (240, 192))[..., :144, :].repeat(40, 1, 1, 1)
    clip[..., 16:-16, 22:-22] = dt.examples.waves(40, (112, 148), generator=seeded())
    moved, shake = shaken(clip, 0.005)
    assert error_in_pixels(camera_motion(moved), shake, clip.shape[-2:]) < 0.5
