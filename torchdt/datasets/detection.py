"""Composites as detectors read them: torchvision's targets, and the COCO and YOLO layouts."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torchvision.ops import box_convert

from torchdt.checks import check_count
from torchdt.compositing.compositor import target_of
from torchdt.io.files import PathLike, atomic_write
from torchdt.io.write import write_video

Objects = dict[str, Tensor]


def detection_target(target: Mapping[str, Any], frame: int) -> Any:
    """Return the objects that show in one frame, as torchvision's detectors accept them.

    Args:
        target: That of a ``SyntheticComposites`` item, of a loader's batch or of a ``Compositor``.
        frame: The frame's index in the clip.

    Returns:
        A dict of XYXY ``boxes`` ``(N, 4)``, ``labels`` ``(N,)`` from 1 on, and ``masks``
        ``(N, H, W)``, where ``N`` may be 0. A batch gives a list of them.

    Example:
        >>> fire = dt.fit(dt.examples.fire(20, (32, 32)), "patch")
        >>> clips = dt.datasets.SyntheticComposites([dt.examples.flag(4)], [fire], 4, (48, 64))
        >>> video, target = next(iter(clips))
        >>> sorted(dt.datasets.detection_target(target, 0))
        ['boxes', 'labels', 'masks']
    """
    if not isinstance(target, Mapping) or "mask" not in target:
        raise TypeError(f"target must be a composite's dict of labels, got {type(target).__name__}")
    mask, instances = (x.data for x in (target["mask"], target.get("instances", target["mask"])))
    if not -(frames := mask.shape[-3]) <= frame < frames:
        raise IndexError(f"frame is {frame}, but the clip has {frames} frames")
    if mask.ndim == 3:
        return _objects(mask[frame], instances[frame])
    return list(map(_objects, mask[:, frame], instances[:, frame]))


def _objects(mask: Tensor, instances: Tensor) -> Objects:
    slots = torch.ones(1, max(1, int(instances.max())), dtype=torch.long, device=mask.device)
    found = target_of(instances[None, None].long(), slots, torch.float32)
    shown = found["labels"][0].nonzero()[:, 0]
    masks = instances == shown.view(-1, 1, 1) + 1
    labels = (masks * mask).amax((1, 2)).long()
    return {"boxes": found["boxes"][0, 0, shown], "labels": labels, "masks": masks.byte()}


def write_coco(dataset: Any, folder: PathLike, *, count: int | None = None) -> None:
    """Write every frame into ``images/``, and its boxes and masks into ``annotations.json``.

    Args:
        dataset: A ``SyntheticComposites``, or a list of its items.
        folder: A new or an empty folder. It appears only once it is complete.
        count: How many clips to write; by default one epoch.
    """
    images: list[dict[str, Any]] = []
    annotations: list[dict[str, Any]] = []
    with _export(dataset, folder, count) as (root, frames, classes):
        for name, objects in frames:
            height, width = objects["masks"].shape[1:]
            about = {"file_name": f"images/{name}.png", "height": height, "width": width}
            images.append({"id": len(images) + 1, **about})
            boxes = box_convert(objects["boxes"], "xyxy", "xywh").tolist()
            for box, label, mask in zip(boxes, objects["labels"], objects["masks"], strict=True):
                annotations.append(
                    {"id": len(annotations) + 1, "image_id": len(images), "iscrowd": 0}
                    | {"category_id": int(label), "bbox": box, "area": int(mask.sum())}
                    | {"segmentation": {"size": [height, width], "counts": _run_lengths(mask)}}
                )
        categories = [{"id": k, "name": f"class_{k}"} for k in range(1, max(classes) + 1)]
        content = {"images": images, "annotations": annotations, "categories": categories}
        (root / "annotations.json").write_text(json.dumps({"info": {}, **content}), "utf-8")


def write_yolo(dataset: Any, folder: PathLike, *, count: int | None = None) -> None:
    """Write every frame into ``images/``, its boxes into ``labels/``, and ``data.yaml``.

    YOLO counts classes from 0, so they are the models' indices. ``data.yaml`` names the same images
    for training and validation: point ``val`` at real footage. The arguments are those of
    :func:`write_coco`.
    """
    with _export(dataset, folder, count) as (root, frames, classes):
        (root / "labels").mkdir()
        for name, objects in frames:
            height, width = objects["masks"].shape[1:]
            boxes = box_convert(objects["boxes"], "xyxy", "cxcywh").tolist()
            lines = [
                f"{label - 1} {x / width:.6f} {y / height:.6f} {w / width:.6f} {h / height:.6f}\n"
                for label, (x, y, w, h) in zip(objects["labels"].tolist(), boxes, strict=True)
            ]
            (root / f"labels/{name}.txt").write_text("".join(lines), "utf-8")
        names = "".join(f"  {k}: class_{k + 1}\n" for k in range(max(classes)))
        (root / "data.yaml").write_text(f"train: images\nval: images\nnames:\n{names}", "utf-8")


@contextmanager
def _export(
    dataset: Any, folder: PathLike, count: int | None
) -> Iterator[tuple[Path, Iterator[tuple[str, Objects]], set[int]]]:
    """Yield a scratch folder, the frames as they are written, and the classes met so far."""
    try:
        length = len(dataset)
    except TypeError:
        length = None
    if count is None and length is None:
        raise ValueError("the dataset is endless; pass count=, the number of clips to write")
    if count is not None and check_count(count, "count") > (length or count):
        raise ValueError(f"count is {count}, but the dataset has only {length} clips")
    if (path := Path(folder)).exists() and (not path.is_dir() or any(path.iterdir())):
        raise FileExistsError(f"{folder} is not an empty folder; choose a new one")
    classes = {dataset.compositor.classes if hasattr(dataset, "compositor") else 0}

    def frames(root: Path) -> Iterator[tuple[str, Objects]]:
        for clip, (video, target) in enumerate(islice(dataset, count)):
            for index in range(len(video)):
                name, objects = f"{clip:06}_{index:03}", detection_target(target, index)
                write_video(root / f"images/{name}.png", video.data[index, None])
                classes.update(objects["labels"].tolist())
                yield name, objects

    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path, overwrite=False) as root:
        (root / "images").mkdir(parents=True)
        yield root, frames(root), classes


def _run_lengths(mask: Tensor) -> list[int]:
    """Return the lengths of the runs of 0 and 1, down the columns, starting with 0."""
    values, counts = mask.mT.flatten().cpu().unique_consecutive(return_counts=True)
    return [0] * int(values[0]) + counts.tolist()
