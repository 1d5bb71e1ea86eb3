import torch

import torchdt as dt


def test_key_frames_are_passed_through_exactly(run):
    keys = dt.read_video("clip.mkv")[::14]
    for name, key in zip("abc", keys, strict=True):
        dt.write_video(f"{name}.png", key[None])
    run("between a.png b.png c.png -o out.mkv --frames 5")
    assert torch.equal(dt.read_video("out.mkv")[::4], keys)
    dt.write_video("small.png", keys[:1, :, :9])
    assert "small.png differs in size" in run("between a.png small.png -o x.mp4", status=2)
    assert "is a video" in run("between a.png clip.mkv -o x.mp4", status=2)
