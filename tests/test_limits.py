"""Jobs over a size limit are rejected. Otherwise each of these would exhaust any machine."""

import pytest
import torch

import torchdt as dt
from tests.support import METHODS, water


def huge(*shape):
    """A tensor that takes no memory."""
    return torch.zeros((), dtype=torch.uint8).expand(shape)


@pytest.mark.parametrize("method", METHODS)
def test_an_output_past_a_limit_is_refused_with_a_remedy(method):
    model = dt.fit(water(60), method)
    with pytest.raises(ValueError, match=r"use stream\(\)"):
        model.sample(9_000_000)
    with pytest.raises(ValueError, match="make a loop and repeat it"):
        model.stream(frames=10**9, loop=True)
    with pytest.raises(ValueError, match="smaller size or n"):
        model.stream(n=10**8)


@pytest.mark.parametrize("method", METHODS)
def test_a_model_past_the_limit_is_refused_with_a_remedy(method):
    with pytest.raises(ValueError, match=r"over the limit.*smaller frames"):
        dt.fit(huge(400, 64, 4000, 4000), method)


@pytest.mark.parametrize("method", ["quilt", "videotexture", "mppca", "lle", "lds"])
def test_too_many_frames_to_compare_are_refused(method):
    with pytest.raises(ValueError, match="fit a part of the clip"):
        dt.fit(huge(100_000, 1, 8, 8), method)


def test_the_other_operations_refuse_too():
    image, spot = huge(3, 2000, 2000), dt.SpotNoise.fit(water())
    for work in (
        lambda: dt.inbetween(image, image, 10_000),
        lambda: dt.complete(huge(2000, 3, 16, 16), size=(4000, 4000)),
        lambda: spot.stream((2000, 2000), frames=50_000, loop=True),
    ):
        with pytest.raises(ValueError, match="over the limit"):
            work()


def test_the_environment_sets_the_limit_and_reading_obeys_it(tmp_path, monkeypatch):
    dt.write_video(tmp_path / "a.mkv", huge(100, 3, 256, 256))
    monkeypatch.setenv("TORCHDT_MAX_VALUES", "1.8e7")
    with pytest.raises(ValueError, match=r"a\.mkv.*read fewer frames"):
        dt.read_video(tmp_path / "a.mkv")
    assert len(dt.read_video(tmp_path / "a.mkv", frames=90)) == 90
    monkeypatch.setenv("TORCHDT_MAX_VALUES", "many")
    with pytest.raises(ValueError, match="must be a number"):
        dt.fit(water(), "ar")


OVERSIZED = {
    "patch samples": lambda _: dt.losses.PatchLoss(samples=70_000),
    "sliced samples": lambda _: dt.losses.SlicedWassersteinLoss(samples=10**8),
    "sliced directions": lambda _: dt.losses.SlicedWassersteinLoss(directions=10**7),
    "feature samples": lambda _: dt.losses.FeatureLoss(torch.nn.Identity(), samples=10**8),
    "clips": lambda models: dt.datasets.SyntheticClips(models, 10**6),
    "large clips": lambda models: dt.datasets.SyntheticClips(models, 10**5, (200, 200)),
    "mixes": lambda models: dt.datasets.SyntheticMixes(models, 10**6),
    "classes": lambda models: dt.datasets.SyntheticMixes(models, 4, labels=[0, 10**10]),
    "mosaics": lambda models: dt.datasets.SyntheticMosaics(models, 10**6, (32, 32)),
    "regions": lambda models: dt.datasets.SyntheticMosaics(
        models, 4, (256, 256), regions=(2, 2**16)
    ),
    "composites": lambda models: dt.datasets.SyntheticComposites(
        [water(1)], models, 10**6, (32, 32)
    ),
    "folder": lambda _: dt.datasets.ClipFolder("clips", 10**6, (64, 64)),
    "items": lambda _: dt.datasets.ClipFolder("clips", 2, clips_per_file=10**10),
    "resynthesis": lambda _: dt.transforms.Resynthesis(frames=10**6, size=(64, 64)),
    "endless resynthesis": lambda _: dt.transforms.Resynthesis(frames=10**8),
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_a_loss_dataset_or_transform_over_a_limit_cannot_be_built(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "clips/water").mkdir(parents=True)
    dt.write_video("clips/water/a.mkv", water(4))
    with pytest.raises(ValueError, match="over the limit"):
        OVERSIZED[name]([dt.ARTexture.fit(water(8))] * 2)


@pytest.mark.parametrize(
    ("loss", "shape"),
    [
        (dt.losses.PatchLoss(samples=20_000), (16, 4, 3, 8, 8)),
        (dt.losses.PatchLoss((16, 200, 200), samples=8000), (16, 3, 200, 200)),
        (dt.losses.SlicedWassersteinLoss(samples=10**6), (256, 4, 3, 8, 8)),
        (dt.losses.FeatureLoss(torch.nn.Identity(), samples=10**6), (2, 8192, 8, 8)),
        (dt.losses.BuresLoss(group=4096), (8, 4096, 16, 16)),
        (dt.losses.BuresLoss((10**5, 1, 1)), (10**5, 1, 8, 8)),
        (dt.losses.LBPTopLoss(20), (4096, 4, 3, 8, 8)),
    ],
)
def test_a_loss_refuses_the_videos_that_take_it_over_the_limit(loss, shape):
    with pytest.raises(ValueError, match=rf"{type(loss).__name__} .*over the limit.*lower"):
        loss(huge(*shape), huge(*shape))


def test_a_transform_refuses_the_batch_that_takes_it_over_the_limit():
    videos, labels = huge(64, 4, 3, 8, 8), torch.zeros(64, dtype=torch.long)
    with pytest.raises(ValueError, match=r"the result .*over the limit"):
        dt.transforms.Resynthesis(frames=10**6)(videos)
    with pytest.raises(ValueError, match="lower num_classes"):
        dt.transforms.OTMixUp(num_classes=10**9)(water(4).expand(64, -1, -1, -1, -1), labels)


def test_a_radius_that_pads_a_video_over_the_limit_is_refused():
    with pytest.raises(ValueError, match="lower radius"):
        dt.losses.LBPTopLoss(radius=1000)(water(4), water(4))
    for transform in (dt.transforms.LBPTopCodes, dt.transforms.LBPTopHistogram):
        with pytest.raises(ValueError, match="lower radius"):
            transform(radius=1000)(water(4))
