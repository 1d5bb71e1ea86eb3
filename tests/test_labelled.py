"""The datasets with labels for every pixel, and resuming any synthetic dataset."""

import pickle
from itertools import islice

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
            assert_close(video[:, label - 1], target["alpha"].data, atol=1e-3, rtol=0)
            assert_close(target["boxes"].data, masks_to_boxes(mask) + torch.tensor([0, 0, 1, 1]))
            assert (target["boxes"][:, 3] - target["boxes"][:, 1]).max() <= 0.6 * 40 + 1
        else:
            assert not video.any()
            assert not target["boxes"].any()
    assert labels == {0, 1, 2, 3}


def test_v2_transforms_move_the_labels_with_the_video_and_a_loader_batches_them():
    move = v2.Compose([v2.RandomHorizontalFlip(1), v2.Pad([4, 2, 0, 0])])
    backgrounds = [torch.zeros(9, 3, 20, 20)]
    dataset = SyntheticComposites(backgrounds, tinted(), 3, (32, 40), transform=move)
    videos, targets = next(iter(DataLoader(dataset, 4)))
    assert videos.shape == (4, 3, 3, 34, 44)
    assert_close(videos.amax(2), targets["alpha"], atol=1e-3, rtol=0)
    expected = masks_to_boxes(targets["mask"].flatten(0, 1)) + torch.tensor([0, 0, 1, 1])
    assert_close(targets["boxes"].flatten(0, 1), expected)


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
