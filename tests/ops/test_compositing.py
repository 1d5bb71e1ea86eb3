import pytest
import torch
from torch.nn.functional import interpolate
from torch.testing import assert_close

from tests.support import over, water
from torchdt.functional import composite


def sprite(frames=4, side=12):
    """Random colours and alpha inside a transparent margin."""
    layer = torch.rand(frames, 4, side, side)
    layer[:, 3] = torch.nn.functional.pad(layer[:, 3, 2:-2, 2:-2], (2,) * 4)
    return layer


@pytest.mark.parametrize("side", [6, 12, 18])
def test_a_sprite_is_resized_and_laid_over_as_pytorch_would(side):
    background, layer = water(4), sprite()
    video, alpha = composite(background, layer, (5, 1, 5 + side, 1 + side), 0.7)
    premultiplied = torch.cat([over(layer, 0), layer[:, 3:]], 1)
    scaled = 0.7 * interpolate(premultiplied, (side, side), mode="bilinear", antialias=True)
    placed = torch.nn.functional.pad(scaled, (5, 23 - side, 1, 19 - side))
    assert_close(alpha, placed[:, 3])
    assert_close(video, placed[:, :3] + background * (1 - placed[:, 3:]))


@pytest.mark.parametrize("channels", [1, 3, 4])
def test_a_foreground_that_fills_its_frame_shows_no_rectangle(channels):
    background = torch.zeros(2, 3, 80, 80)
    video, alpha = composite(background, torch.ones(2, channels, 9, 9), (10, 10, 70, 70))
    assert alpha[:, 35:45, 35:45].min() > 0.99
    assert video.diff(dim=-1).abs().max() < 0.15
    assert alpha[:, :14, :14].max() == 0  # the corner is rounded off
    assert torch.equal(video[..., 70:], background[..., 70:])


def test_filmed_black_is_keyed_out_and_light_is_kept():
    foreground = 0.03 * torch.rand(1, 3, 10, 10)
    foreground[..., 5, 5] = torch.tensor([1, 0.5, 0])
    video, alpha = composite(torch.ones(3, 3, 10, 10), foreground, (0, 0, 10, 10))
    assert (alpha > 1e-5).sum() == 3
    assert_close(video[0, :, 5, 5], foreground[0, :, 5, 5])


def test_a_batch_is_its_items_and_bytes_are_floats():
    backgrounds, layer = (255 * torch.stack([water(4), water(4, seed=1)])).byte(), sprite()
    boxes, opacity = torch.tensor([[-3, 2, 9, 11], [4, 4, 40, 17]]), torch.tensor([0.4, 1])
    together = composite(backgrounds, layer, boxes, opacity)
    for k in range(2):
        alone = composite(backgrounds[k] / 255, layer, boxes[k], opacity[k])
        assert_close([x[k] for x in together], list(alone))


def test_gradcheck_in_both_clips_and_the_opacity():
    inputs = [torch.rand(2, 3, 6, 7), torch.rand(2, 3, 4, 4), torch.tensor(0.6)]
    assert torch.autograd.gradcheck(
        lambda a, b, opacity: composite(a, b, (0.2, 0.4, 6.1, 5.3), opacity),
        [x.double().requires_grad_() for x in inputs],
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"boxes": (4, 4, 4, 9)}, "empty or inverted"),
        ({"boxes": (9, 9, 4, 4)}, "empty or inverted"),
        ({"boxes": (1, 2, 3)}, r"boxes must be \(x0"),
        ({"boxes": (0, 0, float("nan"), 4)}, "NaN"),
        ({"boxes": torch.tensor([[0, 0, 4, 4]] * 3), "opacity": torch.ones(2)}, "one batch size"),
        ({"opacity": 1.5}, "between 0 and 1"),
        ({"foreground": torch.rand(3, 3, 8, 8)}, "same number of frames"),
        ({"foreground": torch.rand(4, 2, 8, 8)}, "1, 3 or 4"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        composite(water(4), **{"foreground": sprite(), "boxes": (0, 0, 8, 8)} | arguments)
