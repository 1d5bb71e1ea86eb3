"""The datasets with labels for every pixel, and resuming any synthetic dataset."""

import pickle
import subprocess
import sys
from itertools import islice
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader
from torchvision.ops import masks_to_boxes
from torchvision.transforms import v2

import torchdt as dt
from tests.support import seeded, water
from torchdt.datasets import SyntheticClips, SyntheticComposites, SyntheticMixes, SyntheticMosaics

pytestmark = pytest.mark.filterwarnings(
    "ignore:This DataLoader will create", "ignore:.*fork", "ignore:'set_vital'"
)


def tinted():
    """A red, a green and a blue texture."""
    grey = 0.7 + 0.3 * torch.rand(6, 1, 12, 12, generator=seeded())
    return [dt.ARTexture.fit(grey * colour.view(3, 1, 1)) for colour in torch.eye(3)]


class RandomCrops:
    def __len__(self):
        return 2

    def __getitem__(self, index):
        return v2.RandomCrop(16)(water(5, seed=index)), index


KINDS = {
    "clips": lambda **options: SyntheticClips(tinted(), 2, **options),
    "mixes": lambda **options: SyntheticMixes(tinted(), 2, **options),
    "composites": lambda **o: SyntheticComposites(RandomCrops(), tinted(), 2, (12, 12), **o),
    "mosaics": lambda **options: SyntheticMosaics(tinted(), 2, (12, 12), **options),
}


def test_a_composites_labels_describe_its_pixels():
    background = torch.zeros(1, 1, 50, 50, dtype=torch.uint8)
    dataset = SyntheticComposites([background], tinted(), 3, (40, 56), p=0.7, length=20, seed=0)
    labels = set()
    for video, target in dataset:
        mask, label = target["mask"], target["label"]
        labels.add(label)
        assert torch.equal(mask, (target["alpha"] >= 0.1) * label)
        if label:
            assert (video.amax(1)[mask > 0] > 0.3).all()
            assert video.sum((0, 2, 3)).argmax() == label - 1
            assert_close(target["boxes"].data, masks_to_boxes(mask) + torch.tensor([0, 0, 1, 1]))
            assert (target["boxes"][:, 3] - target["boxes"][:, 1]).max() <= 0.6 * 40 + 1
        else:
            assert not video.any()
            assert not target["boxes"].any()
    assert labels == {0, 1, 2, 3}


def test_v2_transforms_move_the_labels_with_the_video_and_a_loader_batches_them():
    move = v2.Compose([v2.RandomHorizontalFlip(1), v2.Pad([4, 2, 0, 0])])
    backgrounds = [torch.zeros(9, 3, 20, 20)]
    plain, moved = (
        SyntheticComposites(backgrounds, tinted(), 3, (32, 40), seed=0, transform=transform)
        for transform in (None, move)
    )
    (videos, targets), (before, labels) = (next(iter(DataLoader(x, 4))) for x in (moved, plain))
    assert videos.shape == (4, 3, 3, 34, 44)
    assert torch.equal(videos[..., 2:, 4:], before.flip(-1))
    assert torch.equal(targets["alpha"][..., 2:, 4:], labels["alpha"].flip(-1))
    expected = masks_to_boxes(targets["mask"].flatten(0, 1)) + torch.tensor([0, 0, 1, 1])
    assert_close(targets["boxes"].flatten(0, 1), expected)


@pytest.mark.parametrize("objects", [1, (0, 3)])
def test_boxes_and_labels_are_those_of_the_masks_after_the_transform(objects):
    torch.manual_seed(0)
    move = v2.Compose([v2.RandomRotation(30), v2.RandomCrop(12)])
    options = {"objects": objects, "scale": (0.2, 0.4), "length": 12, "transform": move}
    emptied = 0
    for _, target in SyntheticComposites([water(2)], tinted(), 2, (32, 40), **options):
        instances = target.get("instances", target["mask"].sign())
        labels = target["labels"] if objects != 1 else [target["label"]]
        for slot, boxes in enumerate(target["boxes"].data.view(2, -1, 4).unbind(1)):
            shows = (own := instances == slot + 1).any((1, 2))
            assert labels[slot] == (target["mask"] * own).max()
            assert_close(boxes[shows], masks_to_boxes(own[shows]) + torch.tensor([0, 0, 1, 1]))
            assert not boxes[~shows].any()
        emptied += not instances.any()
    assert 0 < emptied < 12


def test_boxes_keep_the_format_that_a_transform_gave_them():
    def first(transform):
        options = {"seed": 0, "transform": transform}
        return next(iter(SyntheticComposites([water(2)], tinted(), 2, (32, 40), **options)))[1]

    converted = v2.ConvertBoundingBoxFormat("XYWH")
    assert torch.equal(first(converted)["boxes"], converted(first(None)["boxes"]))


def test_a_transform_that_parts_frames_from_their_masks_is_named():
    for step in (v2.UniformTemporalSubsample(2), v2.SanitizeBoundingBoxes()):
        with pytest.raises(ValueError, match=f"transform holds {type(step).__name__}"):
            KINDS["composites"](transform=v2.Compose([v2.RandomApply([step])]))
    with pytest.raises(ValueError, match="one mask for each frame"):
        next(iter(KINDS["composites"](transform=lambda *x: v2.UniformTemporalSubsample(1)(*x))))


@pytest.mark.parametrize("kind", ["composites", "mosaics"])
def test_a_new_video_is_refused_under_labels_of_places(kind):
    with pytest.raises(ValueError, match="Resynthesis makes a new video"):
        next(iter(KINDS[kind](transform=dt.transforms.Resynthesis())))
    batch = next(iter(DataLoader(KINDS[kind](seed=0), 4)))
    for transform in (dt.transforms.Resynthesis(), dt.transforms.OTMixUp(num_classes=4)):
        with pytest.raises(ValueError, match="masks and boxes would not fit"):
            transform(*batch)


@pytest.mark.parametrize(
    "step", [v2.RandomHorizontalFlip(), v2.RandomRotation(20), v2.Resize((8, 8))]
)
def test_a_transform_that_would_change_a_labelled_control_is_refused(step):
    with pytest.raises(
        ValueError, match=f"{type(step).__name__}, which would make the label drift"
    ):
        KINDS["clips"](controls={"drift": (-1, 1)}, transform=v2.Compose([step]))
    assert next(iter(KINDS["clips"](controls={"speed": (1, 2)}, transform=step)))[1]["speed"] >= 1


def test_each_pixel_of_a_mosaic_shows_the_model_that_its_mask_names():
    models = [*tinted()[:2], dt.LDSTexture.fit(tinted()[2].sample(9))]  # of a fixed size
    dataset = SyntheticMosaics(
        models, 2, (24, 32), regions=(2, 3), transform=v2.RandomCrop((24, 32))
    )
    videos, masks = next(iter(DataLoader(dataset, 12)))
    assert torch.equal(videos.mean(1).argmax(1), masks)
    assert {len(mask.unique()) for mask in masks} == {2, 3}


def test_impossible_datasets_are_refused():
    models = tinted()
    with pytest.raises(ValueError, match="backgrounds is empty"):
        SyntheticComposites([], models, 2, (8, 8))
    with pytest.raises(TypeError, match=r"pass \[clip\]"):
        SyntheticComposites(water(), models, 2, (8, 8))
    with pytest.raises(ValueError, match=r"backgrounds\[0\].*at least frames=9"):
        next(iter(SyntheticComposites([water(4)], models, 9, (8, 8))))
    with pytest.raises(ValueError, match="scale must be positive and in increasing order"):
        SyntheticComposites([water()], models, 2, (8, 8), scale=(0.6, 0.2))
    with pytest.raises(ValueError, match="two or more"):
        SyntheticMosaics(models[:1], 2, (8, 8))
    with pytest.raises(ValueError, match="state_dict"):
        KINDS["clips"]().load_state_dict({"epoch": 1})


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("taken", [0, 2, 3])
def test_a_dataset_resumes_in_the_middle_of_an_epoch_with_its_drawn_seed(kind, taken):
    dataset = KINDS[kind](length=3)
    list(dataset)
    items = iter(dataset)
    list(islice(items, taken))
    resumed = pickle.loads(pickle.dumps(KINDS[kind](length=3)))
    resumed.load_state_dict(dataset.state_dict())
    expected = [video for video, _ in [*items, *dataset]]
    assert torch.equal(torch.stack([v for v, _ in [*resumed, *resumed]]), torch.stack(expected))
    assert torch.pdist(torch.stack(expected).flatten(1)).min() > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("workers", "persistent"), [(0, False), (2, False), (2, True)])
@pytest.mark.parametrize("length", [7, 8])
def test_a_run_resumes_at_any_batch_and_at_an_epochs_end(workers, persistent, length):
    def loader():
        dataset = KINDS["composites"](length=length)  # draws a different seed each time
        return StatefulDataLoader(dataset, 2, num_workers=workers, persistent_workers=persistent)

    unbroken, batches, states = loader(), [], []
    for epoch in range(4):
        for videos, _ in unbroken:
            batches.append(videos)
            states.append((len(batches), 4 - epoch, unbroken.state_dict()))
        states.append((len(batches), 3 - epoch, unbroken.state_dict()))
    for done, passes, state in states[5:10]:
        (resumed := loader()).load_state_dict(state)
        found = [videos for _ in range(passes) for videos, _ in resumed]
        assert_close(torch.cat(found), torch.cat(batches[done:]))


@pytest.mark.slow
def test_with_plain_workers_a_run_resumes_with_the_next_epoch():
    dataset, resumed = (KINDS["mosaics"](length=4) for _ in range(2))
    list(DataLoader(dataset, 2, num_workers=2))
    resumed.load_state_dict(dataset.state_dict())
    assert_close(*(list(DataLoader(x, 2, num_workers=2)) for x in (resumed, dataset)))


def test_ranks_differ_under_lightnings_variables_set_before_or_after_the_build(monkeypatch):
    early, clips = KINDS["clips"](seed=0), []
    for node, local in ((0, 0), (0, 1), (1, 0), (1, 1)):
        monkeypatch.setenv("NODE_RANK", str(node))
        monkeypatch.setenv("LOCAL_RANK", str(local))
        early.set_epoch(0)
        clips.append(next(iter(early))[0])
        assert torch.equal(next(iter(KINDS["clips"](seed=0)))[0], clips[-1])
    assert torch.pdist(torch.stack(clips).flatten(1)).min() > 0.01


@pytest.mark.slow
def test_under_lightning_each_rank_has_its_own_clips_and_resumes(tmp_path):
    command = [sys.executable, "-m", "tests.models.under_lightning", tmp_path]
    subprocess.run(command, check=True, timeout=300, cwd=Path(__file__).parents[1])
    runs = [torch.load(tmp_path / f"{rank}.pt") for rank in range(2)]
    clips = torch.cat([run["whole"] for run in runs])
    assert len(clips) == 2 * 2 * 8
    assert torch.pdist(clips.flatten(1)).min() > 0.01
    for run in runs:
        assert_close(torch.cat([run["stopped"], run["resumed"]]), run["whole"])
