"""No option is silently ignored: another value changes the result."""

from dataclasses import fields

import pytest
import torch

import torchdt as dt
from tests.support import METHODS, seeded, sliding, water
from torchdt.between.synthesis import Options
from torchdt.texture import keywords_of

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")

OTHER = {
    **dict.fromkeys(["affine", "closed_loop", "match_colours", "stagger", "tileable"], True),
    **dict.fromkeys(["align", "compact", "flow"], False),
    **{"basis": "hosvd", "beta": 3, "blend": 7, "block": 9, "bridges": 1, "candidates": 2},
    **{"components": 2, "decoding_neighbours": 5, "dimensions": 2, "grow": 2, "layout": "fixed"},
    **{"match": "codes", "neighbour_width": 1, "neighbours": 5, "noise_width": 0.6, "order": 5},
    **{"overlap": 5, "pace": 0.9, "patch": 9, "patch_frames": 6, "patch_size": 10, "pull": 0},
    **{"ranks": (2, 5, 5), "seam": "cut", "search": 21, "size": (30, 40), "smoothness": 0},
    **{"step": 10, "temperature": 0.5, "tolerance": 0.9, "period": 30, "window_width": 1},
}
# What an option needs beside it.
CONTEXT = {"ranks": {"basis": "hosvd"}}


def differ(make, option, value=None):
    context = CONTEXT.get(option, {})
    usual, other = (
        make(**context),
        make(**context, **{option: OTHER[option] if value is None else value}),
    )
    return usual.shape != other.shape or (usual - other).abs().max() > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize(
    ("method", "option"),
    # The options of the neural method concern training, and `test_neural.py` has them.
    [(k, x) for k, cls in METHODS.items() if k != "neural" for x in cls._option_names()],
)
def test_each_option_of_a_fit_changes_its_samples(method, option, loop):
    clip = water(210, (24, 28))[::3]

    def sample(**options):
        return dt.fit(clip, method, **options).sample(80, n=2, loop=loop, generator=seeded())

    assert differ(sample, option, {"flow": (0, 2), "mask": torch.rand(24, 28)}.get(option))


@pytest.mark.parametrize("option", [field.name for field in fields(Options)])
def test_each_option_of_in_betweening_changes_it(option):
    ends = torch.cat([water(30, (40, 40))[::29, :1], sliding(9, (40, 56))[::8]], -1)
    assert differ(lambda **options: dt.inbetween(*ends, 7, **options), option)


@pytest.mark.parametrize("option", sorted(set(keywords_of(dt.complete)) - {"generator"}))
def test_each_option_of_completion_changes_it(option):
    clip, mask = water(8, (28, 36)), torch.zeros(28, 36, dtype=torch.bool)
    mask[9:18, 12:22] = True
    context = {"block": 14} if option in ("match", "tolerance") else {}
    value = {"method": "blocks", "sample_from": torch.arange(36).expand(28, -1) > 22}.get(option)
    assert differ(
        lambda **more: dt.complete(clip, mask, generator=seeded(), **context, **more), option, value
    )


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("quilt", {"stagger": True, "seam": "cut"}),
        ("mppca", {"neighbour_width": 0, "smoothness": 3}),
    ],
)
def test_an_option_that_another_leaves_idle_gets_a_warning(method, options):
    with pytest.warns(UserWarning, match=r"only at other sizes|has no effect"):
        dt.fit(water(), method, **options)
