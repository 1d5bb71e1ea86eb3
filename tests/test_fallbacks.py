"""`auto` tries its recipe, and falls back if the result is wrong. Without the check it does not."""

import pytest
import torch

from tests.support import bobbing, crossing, redness, seeded, valley, water, with_disc
from torchdt import metrics
from torchdt.analysis.clip import Clip, Playback
from torchdt.analysis.solids import Solids
from torchdt.auto import check, recipe
from torchdt.auto.building import built
from torchdt.ops.blur import blur_matrix, blurred

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")


def choose(video, fps=25, **known):
    return recipe.choose_recipe(Clip(video, playback=Playback(fps), **known), recipe.Wishes())


def sample(chosen, video):
    return built(chosen, Clip(video)).sample(75, loop=True, generator=seeded(3))


@pytest.fixture
def unchecked(monkeypatch):
    def choose_unchecked(video):
        with monkeypatch.context() as patch:
            patch.setattr(recipe, "fault_of", lambda *_: None)
            return choose(video)

    return choose_unchecked


@pytest.fixture
def blind(monkeypatch):
    """No object is found beforehand, as happens to some."""
    monkeypatch.setattr(Solids, "_seeds", property(lambda self: torch.zeros(self.size).bool()))


def candle():
    """A white flame, whose flicker lights a red room, so that only its own pixels clip."""
    flicker = 1 + 0.5 * torch.randn(90, 1, 1, 1, generator=seeded()).clamp(-1.5, 1.5)
    room = torch.tensor([0.5, 0.1, 0.05]).view(3, 1, 1) * valley(90, (72, 96)).mean(1, True)
    xs = 48 + 30 * torch.rand(90, generator=seeded(1))
    return with_disc(2 * flicker * room, xs, 30, 3, (1.0, 1, 1)).clamp(0, 1)


def test_foreign_colours_send_the_whole_frame_to_a_replay(monkeypatch, unchecked, blind):
    monkeypatch.setattr(check, "MAX_GHOST_AREA", torch.inf)  # which would notice them too
    clip = candle()
    chosen, wrong = choose(clip), unchecked(clip)
    assert (chosen.method, wrong.method) == ("videotexture", "patch")
    assert "colours that the clip lacks" in chosen.reason
    assert metrics.foreign_colour(sample(wrong, clip), clip) > 10


def test_a_frozen_subject_sends_the_whole_frame_to_a_replay(monkeypatch, unchecked):
    def with_still_water(chosen, clip):
        return built(chosen, Clip(clip.video[:1].expand_as(clip.video)))

    clip = valley(100, (72, 96))
    assert choose(clip).method == "patch"
    monkeypatch.setattr(recipe, "built", with_still_water)
    assert "froze 100% of the motion, so it is replayed" in choose(clip).reason
    assert unchecked(clip).method == "patch"


def test_double_images_get_a_replayed_region(unchecked, blind):
    heights = 58 + 7 * (torch.arange(100) * 2 * torch.pi / 23).sin()
    clip = with_disc(valley(100, (72, 96)), 48, heights)
    clip = with_disc(clip, (torch.arange(100) - 12) * 2.5 - 9, 12, 8)
    chosen, wrong = choose(clip), unchecked(clip)
    assert "a trial of patches showed double images" in chosen.reason
    assert not wrong.regions

    def translucent(video):
        red = redness(video) - redness(clip).median(0).values
        return ((red > 0.3) & (red < 0.6))[:, :24].sum((1, 2)).float().mean()

    assert translucent(sample(wrong, clip)) > 1.5 * translucent(sample(chosen, clip))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [lambda: valley(100, (72, 96)), bobbing, lambda: crossing(80, (108, 96)), water]
)
def test_the_recipe_is_the_same_in_dim_light_and_at_twice_the_rate(make):
    clip = make()
    doubled = torch.stack([clip[:-1], (clip[:-1] + clip[1:]) / 2], 1).flatten(0, 1)
    recipes = choose(clip), choose(clip / 4), choose(doubled, 50)
    assert len({(x.method, x.options.get("layout"), bool(x.regions)) for x in recipes}) == 1


def test_a_replay_avoids_the_part_in_which_its_subject_rests():
    times = torch.arange(200.0)
    xs = (
        30
        + 4 * (times / 3).sin()
        + (40 * ((times - 120) / 13).sin().square()).where(times > 120, 0)
    )
    clip = with_disc(torch.full((200, 3, 48, 96), 0.4), xs, 24)
    chosen = choose(clip)
    assert chosen.method == "videotexture"
    assert metrics.frozen(sample(chosen, clip), clip) < 0.15
    assert metrics.frozen(sample(chosen._replace(favours_motion=False), clip), clip) > 0.3


def test_a_travelling_camera_dissolves_once_and_never_reverses():
    ground = valley(1, (48, 400))[0]
    clip = torch.stack([ground[..., time : time + 64] for time in range(150)])
    model = built(choose(clip, camera_travels=True), Clip(clip))
    video = model.sample(100, loop=True, generator=seeded())
    steps = torch.stack([metrics.drift(video.roll(-time, 0)[:3]) for time in range(100)])
    assert steps[:, 0].max() < 0
    is_exact = torch.cdist(video.flatten(1), clip.flatten(1), p=1).amin(1) == 0
    assert (is_exact & ~is_exact.roll(1)).sum() == 1


def test_rows_that_would_calm_one_side_keep_their_place(unchecked):
    noise = blurred(torch.randn(150, 1, 72, 192, generator=seeded()), 1)
    slow = torch.einsum("ts,schw->tchw", blur_matrix(150, 6, noise), noise)
    ripples = (slow / slow.std()).where(torch.arange(192) > 24, noise / noise.std())
    clip = (torch.linspace(0.2, 0.8, 72).unsqueeze(1) + 0.04 * ripples).expand(-1, 3, -1, -1)
    chosen, wrong = choose(clip), unchecked(clip)
    assert (chosen.options["layout"], wrong.options["layout"]) == ("fixed", "rows")
    assert metrics.frozen(sample(wrong, clip), clip) > 0.15
    assert metrics.frozen(sample(chosen, clip), clip) < 0.05
