"""Light, smoke and the compositor, and the way from its labels into detectors."""

import json
from functools import cache

import pytest
import torch
from pycocotools.coco import COCO
from torch.testing import assert_close
from torchvision.models.detection import FasterRCNN
from torchvision.models.detection.rpn import AnchorGenerator
from torchvision.ops import MultiScaleRoIAlign, masks_to_boxes

import torchdt as dt
from tests.support import seeded, water
from torchdt.datasets import SyntheticComposites, detection_target, write_coco, write_yolo
from torchdt.functional import composite
from torchdt.transforms import Compositor


@cache
def models():
    clips = (
        make(16, (24, 24), generator=seeded()) for make in (dt.examples.fire, dt.examples.smoke)
    )
    return [dt.fit(clip, "patch") for clip in clips]


def over(level, chosen, count=8, **options):
    compositor = Compositor(chosen, resolution=24, generator=seeded(), **options)
    return compositor(torch.full((count, 3, 3, 32, 40), level), generator=seeded())


def linear(x):
    return torch.where(x <= 0.04045, x / 12.92, ((x + 0.055) / 1.055) ** 2.4)


def dot():
    layer = torch.zeros(1, 4, 16, 16)
    layer[:, :3], layer[:, 3, 6:10, 6:10] = 0.5, 1
    return layer


def test_fire_that_fills_its_frame_does_not_keep_the_shape_of_its_box():
    grey = water(16, (48, 48)).mean(1, keepdim=True)
    orange = torch.tensor([1, 0.5, 0.1]).view(3, 1, 1)
    flames = orange * (0.55 + 0.1 * (grey - grey.mean()) / grey.std())
    level = Compositor(dt.fit(flames, "ar"), resolution=48, generator=seeded()).bank.loops[0, :, 3]
    assert 0.05 < (level[:, 16:40, 16:40] == 0).float().mean() < 0.5


def test_emitted_light_is_added_in_linear_light_and_clipped():
    scene, tint = torch.full((1, 3, 16, 16), 0.3), torch.tensor([9, 1, 0.5])
    video, _ = composite(scene, dot(), (0, 0, 16, 16), exposure=2, tint=tint)
    expected = linear(torch.tensor(0.3)) + 2 * tint * linear(torch.tensor(0.5))
    assert_close(linear(video[0, :, 8, 8]), expected.clamp_max(1))
    assert torch.equal(video[..., :5], scene[..., :5])


def test_a_glow_lights_the_surroundings_and_is_no_part_of_the_alpha():
    scene = torch.full((1, 3, 16, 16), 0.3)
    video, alpha = composite(scene, dot(), (0, 0, 16, 16), exposure=2, glow=1)
    assert video[0, 0, 8, 4] > video[0, 0, 8, 1] > 0.3
    assert not alpha[..., :5].any()


def test_a_composite_is_differentiable_in_its_light_and_its_box():
    scene, layer = water(2, (8, 9)).double() / 2, water(2, (5, 5), seed=1).double() / 2

    def lit(box, exposure, tint, glow):
        return composite(scene, layer, box, exposure=exposure, tint=tint, glow=glow)[0]

    values = [0.6, 1.2, 7.1, 6.8], 1.5, [1, 0.7, 0.4], 0.3
    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in values]
    assert torch.autograd.gradcheck(lit, inputs, fast_mode=True)


def test_flames_are_as_bright_as_filmed_ones_and_light_their_surroundings():
    videos, target = over(0.3, models()[:1], objects=1, scale=(0.5, 0.8), glow=(0.3, 0.3))
    assert (videos[:, :, 0][target["mask"] > 0] > 0.9).float().mean() > 0.29  # as in real fire
    assert (videos[:, :, 0][target["alpha"] == 0] - 0.3).mean() > 1 / 255


@pytest.mark.parametrize(("sky", "shade"), [(1.0, 0.05), (0.0, 1)])
def test_smoke_hides_the_sky_in_its_own_shade(sky, shade):
    videos, target = over(sky, models()[1:], objects=1, scale=(1, 1), shade=(shade, shade))
    assert (videos[:, :, 0][target["alpha"] > 0.5] - sky).abs().mean() > 0.25


@pytest.mark.filterwarnings("ignore:the clip has no usable jump")
def test_scale_refers_to_what_shows_and_not_to_a_black_margin():
    clip = torch.nn.functional.pad(0.7 + 0.3 * torch.rand(8, 1, 8, 8, generator=seeded()), [20] * 4)
    model = dt.VideoTexture.fit(clip)
    _, target = over(0.0, [model], objects=1, scale=(0.5, 0.5), occlusion=0)
    sides = (target["boxes"][..., 2:] - target["boxes"][..., :2]).amax(-1)
    assert 10 <= sides.min() <= sides.max() <= 0.5 * 40 + 1


def test_every_label_follows_from_the_instances():
    _, target = over(0.3, models(), 16)
    assert {int(n) for n in (target["labels"] > 0).sum(1)} >= {0, 1, 2, 3}
    assert torch.equal(target["mask"] > 0, target["alpha"] >= 0.1)
    for slot in range(4):
        own = target["instances"] == slot + 1
        boxes, shows = target["boxes"][:, :, slot], own.any((2, 3))
        assert_close(boxes[shows], masks_to_boxes(own[shows]) + torch.tensor([0, 0, 1, 1]))
        assert not boxes[~shows].any()
        labels = target["labels"][:, slot]
        assert torch.equal(target["mask"] * own, labels.view(-1, 1, 1, 1) * own)
        assert torch.equal(labels > 0, shows.any(1))


def test_distractors_are_drawn_but_not_labelled():
    assert (over(0.5, models()[:1], p=0)[0] == 0.5).all()
    videos, target = over(0.5, models()[:1], distractors=models()[1:], p=0)
    assert (videos - 0.5).abs().max() > 0.1
    assert not any(value.any() for value in target.values())


def test_objects_move_change_at_their_speed_and_can_be_hidden():
    def result(**options):
        return over(
            0.0, models()[:1], **{"objects": 1, "scale": (0.5, 0.5), "drift": (0, 0)} | options
        )

    still, fast = (result(speed=(s, s))[0].diff(dim=1).abs().mean() for s in (0.01, 1))
    assert fast > 20 * still
    boxes = result(speed=(0.01, 0.01), drift=(2, 2))[1]["boxes"]
    assert boxes.diff(dim=1).median() == 2
    whole, holed = (result(occlusion=p)[1]["mask"].sum() for p in (0, 1))
    assert holed < 0.85 * whole


def test_bytes_and_grey_videos_keep_their_form():
    videos = torch.full((2, 3, 1, 16, 16), 60, dtype=torch.uint8)
    result, _ = Compositor(models(), objects=2, resolution=16)(videos, generator=seeded())
    assert (result.shape, result.dtype) == (videos.shape, torch.uint8)
    assert not torch.equal(result, videos)


@pytest.mark.parametrize("name", ["objects", "scale", "opacity", "speed", "glow", "drift"])
def test_an_inverted_range_is_refused(name):
    with pytest.raises(ValueError, match=f"{name} must be .* in increasing order"):
        Compositor(models(), **{name: (1, 0) if name == "objects" else (0.9, 0.1)})


@pytest.mark.parametrize("scene", [255 * water(2), (water(2) - 0.45) / 0.2])
def test_values_far_outside_the_unit_range_are_refused(scene, tmp_path):
    for call in (
        lambda: Compositor(models(), resolution=16)(scene[None]),
        lambda: composite(scene, dot(), (0, 0, 9, 9)),
        lambda: next(iter(SyntheticComposites([scene], models(), 2, (9, 9)))),
        lambda: dt.write_video(tmp_path / "a.mp4", scene),
    ):
        with pytest.raises(ValueError, match=r"must lie in \[0, 1\], but ranges from"):
            call()
    assert not any(tmp_path.iterdir())


def dataset(**options):
    options = {"objects": (0, 3), "length": 6, "seed": 0} | options
    return SyntheticComposites([water(2) / 2], models(), 2, (32, 40), **options)


@pytest.mark.parametrize("objects", [1, (0, 3)])
def test_a_detector_trains_on_frames_with_and_without_objects(objects):
    videos, target = next(iter(torch.utils.data.DataLoader(dataset(objects=objects, p=0.6), 6)))
    targets = detection_target(target, 1)
    assert {len(x["labels"]) for x in targets} > {0}
    for found, mask in zip(targets, target["mask"][:, 1], strict=True):
        assert torch.equal((found["masks"] * found["labels"].view(-1, 1, 1)).sum(0), mask)
    torch.manual_seed(0)
    backbone = torch.nn.Conv2d(3, 8, 5, 4)
    detector = FasterRCNN(
        backbone,
        3,
        min_size=32,
        rpn_anchor_generator=AnchorGenerator([[8, 16]], [[1.0]]),
        box_roi_pool=MultiScaleRoIAlign(["0"], 3, 1),
        box_batch_size_per_image=16,
    )
    optimiser, losses = torch.optim.Adam(detector.parameters()), []
    for _ in range(8):
        optimiser.zero_grad()
        losses.append(sum(detector(list(videos[:, 1]), targets).values()))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.8 * losses[0]


@pytest.mark.filterwarnings("ignore:__array__ implementation")
def test_pycocotools_reads_back_every_frame_box_and_mask(tmp_path):
    write_coco(dataset(), tmp_path)
    coco = COCO(tmp_path / "annotations.json")
    frames = [(video[t], detection_target(x, t)) for video, x in dataset() for t in range(2)]
    assert (coco.getCatIds(), len(coco.anns) > 6) == ([1, 2], True)
    for (key, image), (frame, expected) in zip(coco.imgs.items(), frames, strict=True):
        assert_close(dt.read_video(tmp_path / image["file_name"])[0], frame, atol=0.002, rtol=0)
        for note, label, mask in zip(
            coco.imgToAnns[key], expected["labels"], expected["masks"], strict=True
        ):
            x0, y0, x1, y1 = masks_to_boxes(mask[None])[0].tolist()
            assert (note["category_id"], note["bbox"]) == (
                label,
                [x0, y0, x1 - x0 + 1, y1 - y0 + 1],
            )
            assert torch.equal(torch.from_numpy(coco.annToMask(note)), mask)


def test_yolo_labels_are_the_coco_ones_as_fractions(tmp_path):
    write_coco(dataset(length=None), tmp_path / "coco", count=5)
    write_yolo(dataset(length=None), tmp_path / "new/yolo", count=5)
    files = sorted(tmp_path.glob("new/yolo/labels/*"))
    assert [x.stem for x in files] == sorted(x.stem for x in tmp_path.glob("new/yolo/images/*"))
    assert len(files) == 10
    found = [float(word) for path in files for word in path.read_text().split()]
    expected = []
    for note in json.loads((tmp_path / "coco/annotations.json").read_text())["annotations"]:
        x, y, w, h = note["bbox"]
        expected += [note["category_id"] - 1, (x + w / 2) / 40, (y + h / 2) / 32, w / 40, h / 32]
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("write", [write_coco, write_yolo])
def test_an_export_that_cannot_be_whole_writes_nothing(write, tmp_path):
    with pytest.raises(ValueError, match="endless; pass count="):
        write(dataset(length=None), tmp_path / "out")
    with pytest.raises(ValueError, match="only 6 clips"):
        write(dataset(), tmp_path / "out", count=7)
    with pytest.raises(ValueError, match="must lie in"):
        write(dataset(transform=lambda x, y: (255 * x, y)), tmp_path / "out")
    (tmp_path / "0.png").write_text("mine")
    with pytest.raises(FileExistsError, match="not an empty folder"):
        write(dataset(), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["0.png"]
