import re
import sys
from base64 import b64decode
from html.parser import HTMLParser
from pathlib import Path

import pytest

import torchdt as dt
from tests.support import METHODS, seeded, water
from torchdt import metrics
from torchdt.io import networks


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(Path(path).read_text("utf-8"))
        rows = re.findall("<tr>(.*)</tr>", Path(path).read_text("utf-8"))
        head, *body = (re.findall("<t[hd]>(.*?)</t[hd]>", row) for row in rows)
        self.table = {row[0]: dict(zip(head, row, strict=True)) for row in body}

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_the_page_holds_its_video_and_true_figures_and_a_name_stays_text(run):
    name = "<script>alert(1)<b>&amp;{x}.mkv"
    Path("clip.mkv").rename(name)
    run(f"compare {name} -o report --frames 30 --no-features --seed 1")
    page = Page("report/index.html")
    assert name in page.text
    assert "script" not in page.tags
    assert all(address.startswith("data:") for address in page.addresses)
    assert b64decode(page.addresses[0].split(",")[1]) == Path("report/compare.mp4").read_bytes()
    assert len(dt.read_video("report/compare.mp4", size=(8, 8))) == 30
    assert set(page.table) == {"exemplar", *METHODS} - {"neural"}

    clip = dt.read_video(name)
    loop = dt.ARTexture.fit(clip).sample(30, loop=True, generator=seeded(1))
    for figure in ("sharpness", "motion", "jump", "novelty", "originality", "repetition"):
        expected = getattr(metrics, figure)(loop, clip).item()
        assert float(page.table["ar"][figure]) == pytest.approx(expected, abs=0.006)
    assert "--force" in run(f"compare {name} -o report", status=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("clip", "methods"),
    [
        (water(1), {"patch", "quilt", "spot"}),
        (
            dt.examples.flag(40, (32, 32), generator=seeded()),
            {"patch", "videotexture", "mppca", "lle", "lds", "flow"},
        ),
    ],
)
def test_only_the_methods_that_suit_are_run(run, clip, methods):
    dt.write_video("input.mkv", clip)
    run("compare input.mkv -o report --frames 20 --no-features")
    assert set(Page("report/index.html").table) == {"exemplar", *methods}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the name is not allowed there")
def test_a_refusing_proxy_costs_only_the_feature_distance_and_a_name_is_escaped(run, monkeypatch):
    class ProxyError(Exception):
        """Like that of httpx, it is no OSError."""

    def refuse(*_):
        raise ProxyError("403 Forbidden")

    monkeypatch.setattr("huggingface_hub.hf_hub_download", refuse)
    networks.resnet_features.cache_clear()
    networks.resnet_layers.cache_clear()
    dt.write_video(name := "a\n\x1b[2J.png", water(1))
    command = ["compare", name, "-o", "report", "--frames", "4"]
    assert "403 Forbidden" in run([*command, "--features"], status=2)
    assert "the feature distance is left out" in run(command)
    page = Page("report/index.html")
    assert r"a\n\x1b[2J.png" in page.text
    assert "feature distance" not in page.table["patch"]
