import sys

import numpy as np
import ot
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from sklearn.metrics.pairwise import additive_chi2_kernel
from torch.testing import assert_close

import torchdt as dt
from tests.support import real_clip, seeded, sliding, water
from torchdt import metrics
from torchdt.losses import BuresLoss, FeatureLoss, LBPTopLoss, PatchLoss, SlicedWassersteinLoss
from torchdt.ops.patch_transport import assignment


def edges(images):
    """A network that needs no download: the pixels, and their differences to the right."""
    return [torch.cat([images, images.roll(k, -1) - images], 1) for k in (1, 2)]


def edge_loss(**options):
    return FeatureLoss(edges, **options)


KINDS = [BuresLoss, LBPTopLoss, SlicedWassersteinLoss, edge_loss]
every = pytest.mark.parametrize("kind", [*KINDS, PatchLoss])


def repeatably(loss):
    def call(*videos):
        torch.manual_seed(0)
        return loss(*videos)

    return call


@every
def test_loss_of_a_video_with_itself_is_zero_with_a_finite_gradient(kind):
    for video in (water(), torch.full((4, 3, 8, 8), 0.3), torch.rand(1, 1, 1, 1)):
        loss = kind()(video.requires_grad_(), video.detach())
        assert loss.abs() < 1e-9
        assert torch.autograd.grad(loss, video)[0].isfinite().all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_drift_is_distinguished_from_its_reverse_at_another_size_and_length(kind):
    exemplar, other = sliding(32, (48, 48)), sliding(21, (61, 55), seed=1)
    assert kind()(other.flip(0), exemplar) > 4 * kind()(other, exemplar)


@every
def test_reductions_combine_the_losses_of_the_single_items(kind):
    videos, target = torch.stack([water(6), water(6, seed=1) / 2]), water(5, (17, 19), seed=2)
    alone = torch.stack([repeatably(kind())(video, target) for video in videos])
    for reduction, expected in (("none", alone), ("mean", alone.mean()), ("sum", alone.sum())):
        assert_close(repeatably(kind(reduction=reduction))(videos, target), expected)


@every
@pytest.mark.parametrize("channels", [1, 3, 4])
def test_gradcheck_in_both_videos(kind, channels):
    shapes = (4, channels, 6, 7), (5, channels, 7, 6)
    videos = [(0.1 * torch.rand(shape).double()).requires_grad_() for shape in shapes]
    loss = BuresLoss((2, 3, 4)) if kind is BuresLoss else kind()
    assert torch.autograd.gradcheck(repeatably(loss), videos, eps=1e-8, fast_mode=True)


@every
def test_a_convolutions_output_under_autocast_is_compared_in_float32(kind):
    layer, frames, target = torch.nn.Conv2d(3, 3, 3), torch.rand(7, 3, 32, 52), water()
    with torch.autocast("cpu", torch.bfloat16):
        output = layer(frames)
        loss = repeatably(kind())(output, target)
    assert (output.dtype, output.shape) == (torch.bfloat16, (7, 3, 30, 50))
    assert torch.equal(loss, repeatably(kind())(output.float(), target))
    assert 0 < torch.autograd.grad(loss, layer.weight)[0].abs().max() < torch.inf


@pytest.mark.slow
@every
@pytest.mark.parametrize("name", ["water", pytest.param("fire.avi", marks=pytest.mark.clips)])
def test_descent_from_noise_halves_the_patch_distance(kind, name):
    exemplar = water(12, (32, 32)) if name == "water" else real_clip(name)[:12, :, :32, :32]
    video = torch.rand(8, 3, 20, 20, requires_grad=True)
    before = metrics.patch_distance(video.detach(), exemplar)
    loss, optimiser = kind(), torch.optim.Adam([video], 0.1)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, 40)
    for _ in range(40):
        optimiser.zero_grad()
        loss(video, exemplar).backward()
        optimiser.step()
        schedule.step()
    # A flat video would score 1, so merely fading the noise does not pass.
    assert metrics.patch_distance(video.detach(), exemplar) < min(before / 2, 0.75)


@pytest.mark.slow
@every
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:The .grad attribute")
def test_compiles_with_the_same_gradient(kind):
    video, target = water(5, (12, 12)).requires_grad_(), water(6, (12, 14), seed=1)
    compiled = torch.compile(kind(), backend="aot_eager", fullgraph=True)
    ours, eager = (repeatably(loss)(video, target) for loss in (compiled, kind()))
    assert_close(ours, eager)
    assert_close(*(torch.autograd.grad(loss, video) for loss in (ours, eager)))


@every
def test_bad_input_is_refused_by_name(kind):
    with pytest.raises(ValueError, match="input and target must have the same channels"):
        kind()(water(), water()[:, :1])
    with pytest.raises(ValueError, match="target holds NaN"):
        kind()(water(), water() * torch.nan)
    with pytest.raises(ValueError, match="reduction must be one of"):
        kind(reduction="max")


def test_bures_with_a_window_of_one_is_the_frechet_distance():
    videos = [torch.rand(3, 5, n, n).double().cumsum(1) ** n for n in (2, 7)]
    pixels = [video.movedim(1, 0).flatten(1).numpy() for video in videos]
    moments = *(p.mean(1) for p in pixels), *(np.cov(p, bias=True) for p in pixels)
    expected = ot.gaussian.bures_wasserstein_distance(*moments) ** 2 / 5
    assert BuresLoss((1, 1, 1), group=5, layout="TCHW")(*videos).item() == pytest.approx(expected)


@pytest.mark.parametrize("window", [(8, 16, 16), (3, 5, 7), (1, 2, 2)])
def test_bures_of_scaled_white_noise_is_the_squared_change_of_scale(window):
    noise = torch.randn(24, 4, 48, 48)
    dims = [dim for dim, side in zip((0, 2, 3), window, strict=True) if side > 1]
    expected = 2**2 * dt.functional.periodic_component(noise, dims).var() + 1
    assert_close(BuresLoss(window)(3 * noise + 1, noise), expected, rtol=0.01, atol=0)


def test_lbp_loss_is_half_of_scikit_learns_chi_squared():
    videos = torch.stack([water(), water().flip(0)]).double()
    videos = videos[:, :, :1]
    ours, theirs = dt.functional.soft_lbp_top_histogram(videos, temperature=0.1)[:, :, 0].numpy()
    expected = -additive_chi2_kernel(ours, theirs).diagonal().mean() / 2
    assert LBPTopLoss(scales=1)(*videos).item() == pytest.approx(expected, rel=1e-2)


def test_lbp_loss_is_the_mean_over_the_scales_that_fit():
    videos, single = torch.rand(2, 4, 3, 8, 12).cumsum(-1) / 4, LBPTopLoss(scales=1)
    halves = videos.unflatten(-1, (6, 2)).unflatten(-3, (4, 2)).mean((-3, -1))
    assert_close(LBPTopLoss(scales=5)(*videos), (single(*videos) + single(*halves)) / 2)


def test_sliced_loss_on_single_pixels_is_the_wasserstein_distance():
    a, b = torch.rand(4, 1, 20, 20), torch.rand(3, 1, 25, 15) ** 3
    loss = SlicedWassersteinLoss((1, 1, 1), samples=50_000, directions=2, scales=1)
    before = torch.get_rng_state()
    expected = ot.wasserstein_1d(a.flatten().numpy(), b.flatten().numpy(), p=2)
    assert loss(a, b, generator=seeded()).item() == pytest.approx(expected, rel=0.03)
    assert torch.equal(torch.get_rng_state(), before)


@every
def test_layout_cthw_works_and_input_that_looks_like_it_warns(kind):
    videos = torch.stack([water(6), water(6, seed=1)]), water(7, seed=2)
    swapped = [video.transpose(-4, -3) for video in videos]
    assert_close(repeatably(kind(layout="CTHW"))(*swapped), repeatably(kind())(*videos))
    with pytest.warns(UserWarning, match='layout="CTHW"'):
        kind()(swapped[0], swapped[0])
    assert kind(layout="TCHW")(swapped[0], swapped[0]) < 1e-9


@every
def test_narrow_feature_maps_are_accepted_and_channels_last_is_not(kind):
    assert kind()(*torch.rand(2, 5, 64, 8, 4)) > 0
    with pytest.raises(ValueError, match="channels-last"):
        kind()(*torch.rand(2, 5, 32, 32, 3))


@every
def test_an_infinite_input_makes_the_grad_scaler_skip_its_step(kind):
    gain, scaler = torch.nn.Parameter(torch.ones(())), torch.amp.GradScaler("cpu")
    overflow = torch.zeros(2, 6, 3, 20, 28)
    overflow[1, 2, 0, 3, 4] = torch.inf
    each = kind(reduction="none")(gain * water(6) + overflow, water(6, seed=1))
    assert each.isfinite().tolist() == [True, False]
    scaler.scale(each.mean()).backward()
    scaler.step(torch.optim.SGD([gain], 1))
    assert gain == 1


def test_error_for_a_target_in_the_other_layout_gives_its_shape():
    with pytest.raises(ValueError, match=r"\(16, 3, 8, 8\).*transpose"):
        dt.losses.BuresLoss(layout="CTHW")(torch.rand(2, 3, 4, 8, 8), torch.rand(16, 3, 8, 8))


def test_the_patch_loss_prefers_the_right_direction_in_spite_of_its_floor():
    exemplar, other = sliding(32, (48, 48)), sliding(21, (61, 55), seed=1)
    loss = repeatably(PatchLoss())
    assert loss(other.flip(0), exemplar) > 1.05 * loss(other, exemplar)


def test_dual_potentials_bring_the_assignment_near_scipys_optimal_one():
    patches, targets = 0.5 * torch.randn(300, 20), torch.randn(300, 20)
    costs = torch.cdist(patches, targets).square()
    best, chosen = costs.numpy()[linear_sum_assignment(costs)].mean(), assignment(patches, targets)
    assert costs[range(300), chosen].mean().item() == pytest.approx(best, rel=0.06)
    assert len(chosen.unique()) > 2 * len(costs.argmin(1).unique())


def test_the_feature_loss_names_what_it_lacks(monkeypatch):
    with pytest.raises(ValueError, match="network must return feature maps"):
        FeatureLoss(torch.nn.Flatten())(water(), water())
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    with pytest.raises(ValueError, match="`features` extra"):
        FeatureLoss()


@pytest.mark.slow
@pytest.mark.clips
def test_the_plain_sum_gives_an_ar_sample_the_shapes_of_flames():
    exemplar, network = real_clip("flames.gif", 80), dt.resnet_features("resnet50")
    start = dt.ARTexture.fit(exemplar).sample(8)
    video, terms = start.clone().requires_grad_(), (PatchLoss(), FeatureLoss())
    assert terms[1](exemplar[:, :1], exemplar[:, :1]) == 0
    optimiser = torch.optim.Adam([video], 0.01)
    for _ in range(150):
        optimiser.zero_grad()
        sum(term(video, exemplar) for term in terms).backward()
        optimiser.step()
    before, after = (
        metrics.feature_distance(x.detach(), exemplar, network) for x in (start, video)
    )
    assert after < 0.7 * before
    for metric in (metrics.sharpness, metrics.motion):
        assert 0.8 < metric(video, exemplar) < 1.2


def test_a_feature_network_stays_in_eval_mode_and_may_be_in_half_precision():
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Conv2d(3, 8, 3), torch.nn.BatchNorm2d(8)).eval()
    loss, video = dt.losses.FeatureLoss(network), (water() / 2).requires_grad_()
    expected = loss(video, water(seed=1), generator=seeded())
    torch.nn.ModuleList([loss]).train()
    assert loss(video, water(seed=1), generator=seeded()) == expected
    found = loss.half()(video, water(seed=1), generator=seeded())
    assert found.item() == pytest.approx(expected.item(), rel=0.02)
    assert torch.autograd.grad(found, video)[0].isfinite().all()


def test_a_frozen_network_sees_a_fixed_target_once():
    network, seen = torch.nn.Conv2d(3, 8, 3).requires_grad_(False).eval(), []
    network.register_forward_hook(lambda *_: seen.append(None))
    loss, video, target = dt.losses.FeatureLoss(network), water(4), water(seed=1)

    def value_and_calls():
        seen.clear()
        return loss(video, target, generator=seeded()), len(seen)

    (first, calls), second = value_and_calls(), value_and_calls()
    assert calls > 1
    assert second == (first, 1)
    target /= 2
    assert value_and_calls()[0] > 2 * first
    network.weight *= 2
    assert value_and_calls()[1] == calls


def test_the_covariance_term_is_the_relative_error_of_frames_and_changes():
    target = water(2, (16, 16)).double()
    mean = target.mean((2, 3), keepdim=True)
    video = mean + 2 * (target - mean)  # both covariances grow fourfold
    plain, full = (
        dt.losses.FeatureLoss(lambda x: 100 * x, covariance=weight)(
            video, target, generator=seeded()
        )
        for weight in (0, 0.5)
    )
    assert full - plain == pytest.approx(0.5 * 2 * 3**2, rel=0.01)


def test_a_weak_feature_counts_beside_a_strong_one():
    target = torch.randn(1, 2, 32, 32, generator=seeded()) * torch.tensor([3.0, 1]).view(2, 1, 1)

    def error(*gains):
        video = target * torch.tensor(gains).view(2, 1, 1)
        plain, full = (dt.losses.FeatureLoss(lambda x: x, covariance=w) for w in (0, 1))
        return full(video, target, generator=seeded()) - plain(video, target, generator=seeded())

    # Each variance is divided by itself plus 0.3 of their mean. Unscaled, the ratio would be 1/81.
    assert error(1, 2) / error(2, 1) == pytest.approx(((1 / 2.5) / (9 / 10.5)) ** 2, rel=0.15)


@pytest.mark.parametrize(("momentum", "variance"), [(0, 0.5), (0.7, 1)])
def test_with_momentum_samples_match_the_target_on_average_and_not_each(momentum, variance):
    """Half of the samples are blank, so the others need twice the target's variance."""
    target = torch.randn(1, 1, 16, 16, generator=seeded()).double()
    loss = dt.losses.FeatureLoss(lambda x: x, samples=256, covariance=1e4, momentum=momentum)
    gain, found = torch.ones((), dtype=target.dtype, requires_grad=True), []
    for shown in torch.rand(300, generator=seeded()) < 0.5:
        video = (target - target.mean()) * (2 * gain).sqrt() * shown + target.mean()
        (slope,) = torch.autograd.grad(loss(video, target, generator=seeded()), gain)
        gain.data -= 3e-6 * slope
        found.append(gain.item())
    assert sum(found[100:]) / 200 == pytest.approx(variance, rel=0.15)
