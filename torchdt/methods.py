"""The models by name."""

from typing import Any

from torch import Tensor

from torchdt.checks import check_choice, check_size, check_video
from torchdt.gaussian.ar import ARTexture
from torchdt.gaussian.spot import SpotNoise
from torchdt.latent.textures import LDSTexture, LLETexture, MPPCATexture
from torchdt.patches.quilt import Quilt
from torchdt.patches.video_texture import VideoTexture
from torchdt.texture import Texture

METHODS: dict[str, type[Texture]] = {
    "ar": ARTexture,
    "spot": SpotNoise,
    "quilt": Quilt,
    "videotexture": VideoTexture,
    "mppca": MPPCATexture,
    "lle": LLETexture,
    "lds": LDSTexture,
}


def fit(
    video: Tensor, method: str = "auto", *, size: tuple[int, int] | None = None, **options: Any
) -> Texture:
    """Fit a model by the name of its method.

    Args:
        video: Shape ``([B,] T, C, H, W)``.
        method: A name that ``--method`` takes; ``"auto"`` is ``"spot"`` for a still, else ``"ar"``.
        size: The frame size ``(H, W)`` that will be asked of the model.
        options: Passed to the model's own ``fit``.
    """
    check_choice(method, "method", ["auto", *METHODS])
    if size is not None:
        check_size(size)
    return METHODS[choose_method(video) if method == "auto" else method].fit(video, **options)


def choose_method(video: Tensor) -> str:
    """Return the method that ``"auto"`` stands for."""
    check_video(video)
    return "spot" if video.shape[-4] == 1 else "ar"
