import re
from base64 import b64decode

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot

import torchdt as dt
from tests.support import seeded, water

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def images(figure):
    figure.canvas.draw()
    return [np.asarray(panel.images[0].get_array()) for panel in figure.axes]


def test_frames_shows_the_ends_and_a_slice():
    clip = water()
    first, last, cut, *grey = images(dt.plot.frames(clip, clip[:, :1], labels="ab", count=2))
    assert np.array_equal(first, clip[0].permute(1, 2, 0))
    assert np.array_equal(last, clip[-1].permute(1, 2, 0))
    assert np.array_equal(cut, clip[:, :, 10].permute(0, 2, 1))
    assert np.array_equal(grey[0], clip[0, 0])


@pytest.mark.parametrize(("method", "panel"), [("ar", 1), ("spot", 0)])
def test_canonical_textons_peak_in_the_middle(method, panel):
    image = images(dt.plot.textons(dt.fit(water(), method), radius=5))[panel].sum(-1)
    assert np.unravel_index(image.argmax(), image.shape) == (5, 5)


def test_trajectory_draws_the_clip_and_the_sample():
    clip = water(60)
    model = dt.LLETexture.fit(clip)
    lines = dt.plot.trajectory(model, clip, frames=50, generator=seeded()).axes[0].lines
    expected = model.embedding.states, model.sample_states(50, generator=seeded())
    for line, states in zip(lines, expected, strict=True):
        assert np.allclose(line.get_data_3d(), states[:, :3].T, atol=1e-4)


def test_geodesic_and_triangle_interpolate_between_their_models():
    models = [dt.SpotNoise.fit(water(1) / 10 + level) for level in (0.1, 0.5, 0.8)]
    strip = [image.mean() for image in images(dt.plot.geodesic(*models[:2], steps=3))]
    assert np.diff(strip) == pytest.approx([0.2, 0.2], abs=1e-3)
    corners = np.array([image.mean() for image in images(dt.plot.triangle(models, steps=3))])
    assert corners - corners[0] == pytest.approx([0, 0.2, 0.35, 0.4, 0.55, 0.7], abs=1e-3)


def test_play_embeds_each_video_as_an_animation(tmp_path):
    html = dt.plot.play(water(5), dt.examples.smoke(3, (16, 16)), labels=["a<b", "c"])._repr_html_()
    assert "a&lt;b" in html
    for text, frames in zip(re.findall('base64,(.*?)"', html), (5, 3), strict=True):
        (tmp_path / "a.webp").write_bytes(b64decode(text))
        assert dt.probe(tmp_path / "a.webp").frames == frames


def test_a_flow_is_drawn_only_where_it_moves_with_y_downward():
    flow = torch.zeros(2, 20, 28)
    flow[1, 10:] = 2
    (arrows,) = dt.plot.flow(torch.rand(3, 20, 28), flow).axes[0].collections
    assert (arrows.Y.min(), arrows.V.min(), arrows.angles) == (10, 2, "xy")
    with pytest.raises(ValueError, match="of the same size"):
        dt.plot.flow(torch.rand(3, 20, 20), flow)
