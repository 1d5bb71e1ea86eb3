from copy import deepcopy
from itertools import islice

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader
from torchvision.tv_tensors import Video

import torchdt as dt
from tests.support import water
from torchdt.datasets import ClipFolder, SyntheticClips, SyntheticMixes

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork")


@pytest.fixture
def root(tmp_path):
    for name in ("sea/deep", "fire", ".cache"):
        (tmp_path / name).mkdir(parents=True)
    ramp = torch.arange(12).view(-1, 1, 1, 1).expand(-1, 1, 8, 8) / 255
    dt.write_video(tmp_path / "fire/a.MKV", ramp)
    dt.write_video(tmp_path / "sea/deep/b.mp4", water(9))
    dt.write_video(tmp_path / "sea/frames", water(7))
    (tmp_path / "sea/notes.txt").write_text("calm")
    (tmp_path / "sea/deep/up").symlink_to(tmp_path / "sea")
    return tmp_path


def test_a_folder_gives_batches_of_all_its_kinds_of_clip(root):
    clips = ClipFolder(root, 6, (10, 12))
    videos, labels = next(iter(DataLoader(clips, 9)))
    assert (clips.classes, labels.tolist()) == (["fire", "sea"], [0, 1, 1])
    assert videos.shape == (3, 6, 3, 10, 12)
    assert ClipFolder(root, transform=type)[0] == (Video, 0)


@pytest.mark.filterwarnings("ignore:files are left out")
def test_random_starts_reach_every_run_of_frames(root):
    clips = ClipFolder(root, 10, random_start=True)
    assert {round(255 * clips[0][0][0].mean().item()) for _ in range(20)} == {0, 1, 2}


def test_several_clips_from_a_file_are_spread_over_it_at_their_step(root):
    def times(clips, index):
        return (255 * clips[index][0].mean((1, 2, 3))).round().tolist()

    clips = ClipFolder(root, 2, step=3, clips_per_file=3)
    assert len(clips) == len(clips.samples) == 9
    assert [times(clips, k) for k in range(3)] == [[0, 3], [4, 7], [8, 11]]
    clips = ClipFolder(root, 2, step=3, clips_per_file=3, random_start=True)
    assert {times(clips, 1)[0] for _ in range(20)} == {3, 4, 5}


def test_errors_name_the_folder_or_the_file(root):
    with pytest.raises(ValueError, match="fire has no subfolders"):
        ClipFolder(root / "fire")
    with pytest.raises(ValueError, match=r"no usable clip.*has 12 frames, and a clip needs 13"):
        ClipFolder(root, 13)
    (root / "rain").mkdir()
    with pytest.raises(ValueError, match="rain holds no clip"):
        ClipFolder(root)


def test_short_and_truncated_files_are_named_briefly_and_left_out(root):
    whole = (root / "sea/deep/b.mp4").read_bytes()
    (root / "fire/cut.mp4").write_bytes(whole[: len(whole) // 2])
    with pytest.warns(UserWarning, match=r"left out: .*cut\.mp4.*frames has 7 frames") as seen:
        clips = ClipFolder(root, 8)
    assert (len(seen), [len(video) for video, _ in clips]) == (1, [8, 8])
    for number in range(40):
        (root / f"sea/{number}.mp4").write_bytes(whole)
    with pytest.warns(UserWarning, match="and 38 more") as seen:
        clips = ClipFolder(root, 6, step=2)
    assert (len(clips), len(clips.skipped)) == (1, 43)
    assert len(str(seen[0].message)) < 200 + 5 * (len(str(root)) + 100)


def test_classes_fix_the_labels_of_a_split_that_lacks_one(root):
    clips = ClipFolder(root, classes=["sea", "rain", "fire"])
    assert [label for _, label in clips.samples] == [0, 0, 2]
    with pytest.warns(UserWarning, match="not in classes are left out: sea"):
        assert len(ClipFolder(root, classes=["fire"])) == 1


@pytest.mark.parametrize("random_start", [False, True])
def test_fps_gives_every_file_one_speed(tmp_path, random_start):
    (tmp_path / "clock").mkdir()
    for rate in (24, 30, 50, 60):
        seconds = torch.arange(rate).view(-1, 1, 1, 1).expand(-1, 1, 8, 8) / rate
        dt.write_video(tmp_path / f"clock/{rate}.mkv", seconds, fps=rate)
    with pytest.warns(UserWarning, match="from 24 to 60 frames per second.*fps="):
        ClipFolder(tmp_path, 6)
    for video, _ in ClipFolder(tmp_path, 6, fps=30, step=2, random_start=random_start):
        times = video.mean((1, 2, 3))
        assert_close(times - times[0], torch.arange(6) / 15, atol=0.5 / 24 + 0.004, rtol=0)
    assert [len(video) for video, _ in ClipFolder(tmp_path, fps=30)] == [30] * 4


def models():
    return [dt.ARTexture.fit(level + water(8, (8, 8)) / 8) for level in (0.1, 0.4, 0.7)]


def two_epochs(dataset, **options):
    loader = DataLoader(dataset, batch_size=None, **options)
    return torch.stack([video for _ in range(2) for video, _ in loader]).flatten(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("context", "persistent"), [("fork", False), ("fork", True), ("spawn", False)]
)
def test_workers_and_epochs_give_new_clips_that_the_seed_repeats(context, persistent):
    dataset = SyntheticClips(models(), 4, length=5, seed=1)
    workers = {"multiprocessing_context": context, "persistent_workers": persistent}
    clips = two_epochs(deepcopy(dataset), num_workers=2, **workers)
    assert len(clips) == 10
    assert torch.pdist(clips).min() > 0.01
    assert_close(clips, two_epochs(dataset))


def test_ranks_and_seeds_differ_and_an_epoch_can_be_resumed(monkeypatch):
    def make(rank, seed):
        monkeypatch.setenv("RANK", str(rank))
        return SyntheticMixes(models(), 4, length=2, seed=seed)

    before = torch.get_rng_state()
    clips = torch.cat([two_epochs(make(*key)) for key in ((0, 0), (1, 0), (0, 1))])
    assert torch.pdist(clips).min() > 0.01
    (resumed := make(0, 0)).set_epoch(1)
    state = torch.get_rng_state()
    assert torch.equal(next(iter(resumed))[0].flatten(), clips[2])
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.equal(before, state)  # only the loaders drew from it


@pytest.mark.parametrize("kind", [SyntheticClips, SyntheticMixes])
def test_endless_clips_have_the_mean_that_their_label_promises(kind):
    fitted = models()
    means = torch.stack([model.mean.mean() for model in fitted]).flip(0)
    for video, label in islice(kind(fitted, 6, (16, 20), labels=[2, 1, 0]), 12):
        assert (type(video), video.shape) == (Video, (6, 3, 16, 20))
        expected = means[label] if kind is SyntheticClips else label @ means
        assert abs(video.mean() - expected) < 0.03


def test_impossible_datasets_are_refused_at_once():
    with pytest.raises(ValueError, match="quilt make any size"):
        SyntheticClips([dt.LDSTexture.fit(water())], 4, (9, 9))
    with pytest.raises(TypeError, match="list of one or more"):
        SyntheticClips([], 4)
    with pytest.raises(ValueError, match="components must be at most 3"):
        SyntheticMixes(models(), 4, components=4)


def test_grey_models_give_clips_that_batch_with_colour_ones():
    models = [dt.ARTexture.fit(clip) for clip in (water(), water()[:, :1])]
    clips = list(dt.datasets.SyntheticClips(models, 2, length=8, seed=0))
    assert {(video.shape[1], label) for video, label in clips} == {(3, 0), (3, 1)}


def test_drawn_controls_are_the_labels_and_steer_the_clips():
    model = dt.ARTexture.fit(0.3 + 0.4 * torch.rand(24, 1, 32, 32))
    ranges = {"contrast": (0.2, 1), "drift": (-1, 1)}
    clips = dt.datasets.SyntheticClips([model], 16, length=12, seed=0, controls=ranges)
    videos, labels = next(iter(torch.utils.data.DataLoader(clips, batch_size=12)))
    assert (labels["label"].tolist(), labels["drift"].shape) == ([0] * 12, (12, 2))
    found = dt.metrics.sharpness(videos.as_subclass(torch.Tensor), model.sample(64))
    torch.testing.assert_close(found, labels["contrast"], rtol=0.15, atol=0)
    assert labels["contrast"].unique().numel() == 12
    for wrong in ({"speed": (0, 1)}, {"pace": (1, 2)}):
        with pytest.raises(ValueError, match="must be"):
            dt.datasets.SyntheticClips([model], 4, controls=wrong)
