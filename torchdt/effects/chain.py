"""A list of effects: adding to it, and passing properties, requests and frames along it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from torch import Tensor

from torchdt._core.limits import MAX_EFFECTS
from torchdt._core.properties import Properties
from torchdt._core.request import Request, truncated
from torchdt.effects.confine import Confine
from torchdt.effects.effect import Effect
from torchdt.effects.mask import Mask
from torchdt.effects.steering import Steering


class Chain:
    """The effects that follow a source with the given properties."""

    def __init__(self, source: Properties, effects: Sequence[Effect]) -> None:
        if len(effects) > MAX_EFFECTS:
            raise ValueError(f"{len(effects)} effects are over the limit of {MAX_EFFECTS}")
        self.exact: list[Steering] = []
        """The first effects, as far as the source applies them to its own tensors."""
        for effect in effects:
            if not (isinstance(effect, Steering) and effect.is_exact(source)):
                break
            self.exact.append(effect)
        self.effects = effects[len(self.exact) :]
        """The others, which edit its frames."""
        self.inputs: list[Properties] = []
        self.result = source
        for effect in self.effects:
            self.inputs.append(self.result)
            self.result = replace(effect.properties(self.result), exact_controls=frozenset())

    def requests(self, request: Request) -> list[Request]:
        """Return the request to the source, and then that to each effect."""
        requests = [request]
        for effect, inner in zip(self.effects[::-1], self.inputs[::-1], strict=True):
            requests.insert(0, effect.request(replace(requests[0], allows_bytes=False), inner))
        return requests

    def edit(self, blocks: Iterator[Tensor], request: Request) -> Iterator[Tensor]:
        """Pass the source's blocks through the effects."""
        requests = self.requests(request)[1:]
        for effect, own, inner in zip(self.effects, requests, self.inputs, strict=True):
            blocks = truncated(effect.edit(blocks, own, inner), own)
        return blocks


def inserted(effects: Sequence[Effect], new: Effect, source: Properties) -> list[Effect]:
    """Return the effects with a new one, after all those of its stage and of earlier ones."""
    place = max([0, *(i + 1 for i, effect in enumerate(effects) if effect.stage <= new.stage)])
    before, after = list(effects[:place]), list(effects[place:])
    if not isinstance(new, Steering):
        return [*before, new, *after]
    # One steering in place of two resamples the frames only once.
    if before and isinstance(last := before[-1], Steering) and not (last.is_live or new.is_live):
        before, new = before[:-1], last.followed_by(new)
    mask = next((effect for effect in after if isinstance(effect, Mask)), None)
    shows_surroundings = source.border == "mirror" and not any(type(x) is Confine for x in before)
    if mask is not None and new.names - {"speed"} and shows_surroundings:
        before = inserted(before, Confine(mask.weight), source)
    return [*before, new, *after]
