"""Mappings that merge plain codes into fewer kinds of pattern (Ojala et al., 2002)."""

from functools import cache, reduce

import torch
from torch import Tensor

from torchdt.checks import check_choice
from torchdt.tensors import constant

MAPPINGS = ("plain", "uniform", "rotation_invariant", "uniform_rotation_invariant")
MAX_TABLE_POINTS = 20  # limits a table or histogram of all plain codes to about a million entries


def map_codes(codes: Tensor, points: int, mapping: str) -> Tensor:
    """Turn plain codes into the labels that scikit-image gives under a mapping."""
    check_choice(mapping, "mapping", MAPPINGS)
    if mapping == "plain":
        return codes
    if points <= 16 and codes.numel() > 2**points:
        all_codes = torch.arange(2**points, device=codes.device)
        return map_codes(all_codes, points, mapping).to(codes.dtype)[codes.int()]
    wide = codes.long()

    def rotated(by: int) -> Tensor:
        return (wide >> by) | ((wide & (2**by - 1)) << (points - by))

    def count_bits(x: Tensor) -> Tensor:
        return reduce(torch.add, (x >> p & 1 for p in range(points)))

    def sum_bit_positions(x: Tensor) -> Tensor:
        return reduce(torch.add, ((x >> p & 1) * p for p in range(points)))

    if mapping == "rotation_invariant":
        return reduce(torch.minimum, map(rotated, range(points))).to(codes.dtype)
    starts = wide & ~rotated(points - 1)  # the first bit of each run of ones
    uniform = count_bits(starts) <= 1
    ones = count_bits(wide)
    if mapping == "uniform":
        rotation = -sum_bit_positions(starts) % points
        label = 1 + (ones - 1) * points + rotation
        ones = label.where(ones > 0, 0)
    return ones.where(uniform, bin_count(points, mapping) - 1).to(codes.dtype)


def bin_count(points: int, mapping: str) -> int:
    """Return the number of histogram bins. Raise ``ValueError`` if there would be too many."""
    check_choice(mapping, "mapping", MAPPINGS)
    if mapping == "uniform":
        return points * (points - 1) + 3
    if mapping == "uniform_rotation_invariant":
        return points + 2
    check_table(points, f"a {mapping} histogram", 'or use mapping="uniform"')
    return 2**points if mapping == "plain" else len(_necklaces(points))


def to_bins(codes: Tensor, points: int, mapping: str) -> Tensor:
    """Turn plain codes into indices of a histogram."""
    labels = map_codes(codes, points, mapping).long()
    if mapping != "rotation_invariant":
        return labels
    return torch.searchsorted(constant(_necklaces(points), labels), labels.contiguous())


def check_table(points: int, what: str, remedy: str) -> None:
    """Raise ``ValueError`` if there are too many points to enumerate all their codes."""
    if points > MAX_TABLE_POINTS:
        raise ValueError(
            f"{what} of {points} points would enumerate {2**points:,} codes; "
            f"set points to at most {MAX_TABLE_POINTS}, {remedy}"
        )


@cache
def _necklaces(points: int) -> list[int]:
    """Return the codes that are the smallest among their bit rotations, in ascending order."""

    def is_smallest_rotation(code: int) -> bool:
        twice = code << points | code
        return all(twice >> by & (2**points - 1) >= code for by in range(1, points))

    return list(filter(is_smallest_rotation, range(2**points)))
