"""Planning once for each kind of call.

On a CPU, describing a recipe and lining up its jobs takes Python as long as the pixels take a kernel. So the second
call of a kind is recorded, and later ones only check that no member has changed, draw, and start the same jobs. The
records of a kind form a tree, which branches wherever chance decides which steps run. Whatever is not in the tree is
planned as usual, with the draws that have been made so far. A kind is one size, or for a recipe that starts by
resampling to a fixed size, all sizes up to the next power of two.
"""

import re
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch

from lpytorch.backends.choice import unwatched_cpu_kernels
from lpytorch.backends.taps import room_for
from lpytorch.passes.drawn import Live

_MOST_RECORDS = 2048
_Params = dict[str, Any]
_NOT_REPEATABLE = object()
# A module's tables that no call reads. They are not copied, so comparing them costs nothing.
_IDLE = re.compile("^_.*(state_dict.*hooks|hooks_with_kwargs|hooks_always_called|persistent_buffers_set)$")


class _Node:
    """`watched` must be as it was. Then either `script` runs, or `draw` says which branch follows."""

    __slots__ = ("branches", "draw", "kind", "owner", "script", "watched")

    def __init__(self) -> None:
        self.watched: list[tuple[dict[str, Any], dict[str, Any]]] = []
        self.draw: Callable[[torch.Tensor], tuple[Hashable, Sequence[Any], Any]] | None = None
        self.branches: dict[Hashable, _Node] = {}
        self.script: Any = None
        self.kind: type = torch.Tensor
        self.owner: weakref.ref[Any] | None = None


def _copied(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    return type(value)(map(_copied, value)) if type(value) in (list, tuple) else value


def _is_fixed(value: Any) -> bool:
    """Whether a change to a setting would show in a comparison with its copy."""
    if isinstance(value, dict) or type(value) in (list, tuple):
        return all(map(_is_fixed, value.values() if isinstance(value, dict) else value))
    return isinstance(value, torch.nn.Module) or not (hasattr(value, "__len__") and not isinstance(value, str))


class Tape:
    """What a call tells of its members and its draws. This plain one keeps nothing."""

    stopped = True  # Whether nothing more is being recorded.

    def __init__(self, made: Sequence[Any] = ()) -> None:
        self._made = list(made)[::-1]

    def watch(self, member: Any) -> None:
        """The member's settings take part."""

    def stop(self) -> None:
        """Something follows that cannot be repeated."""

    def outside(self, function: Callable[[torch.Tensor], torch.Tensor], pixels: torch.Tensor) -> torch.Tensor:
        """Work that torch does between two passes. It may depend only on the pixels, and on what is watched."""
        return function(pixels)

    def _next(self, draw: Callable[[], Any]) -> Any:
        return self._made.pop() if self._made else draw()

    def decide(self, choose: Callable[[], Hashable]) -> Any:
        """A draw on which the steps depend."""
        return self._next(lambda: (choose(), (), None))[0]

    def draw(self, make: Callable[[Any], _Params], seen: Any, live: Callable[[_Params], Sequence[str] | None]) -> Any:
        """A member's ``make(seen)``. `live` names the parameters that vary and change no step; None if one does."""
        return self._next(lambda: (None, (), make(seen)))[2]


def _numbers(params: _Params, names: Sequence[str]) -> list[Any]:
    numbers: list[Any] = []
    for name in names:
        value = params[name]
        numbers += value if type(value) in (list, tuple) else [value]
    return numbers


class _Recording(Tape):
    def __init__(self, made: Sequence[Any], script: Any, source: torch.Tensor | None) -> None:
        """With a `source`, the first draw looks at it, and on a later call at the one that is given then."""
        super().__init__(made)
        self.script, self.source = script, source
        self.path: list[tuple[_Node, Hashable]] = []
        self.node, self.stopped, self.count = _Node(), False, 0

    def watch(self, member: Any) -> None:
        settings = vars(member)
        if not self.stopped:
            copy = {name: value if _IDLE.search(name) else _copied(value) for name, value in settings.items()}
            self.node.watched.append((settings, copy))
            public = [
                value for name, value in settings.items() if name[0] != "_" or name in ("_buffers", "_parameters")
            ]
            self.stopped = not _is_fixed(public)

    def stop(self) -> None:
        self.stopped = True

    def outside(self, function: Callable[[torch.Tensor], torch.Tensor], pixels: torch.Tensor) -> torch.Tensor:
        result = function(pixels)
        self.script.note_call(function, pixels, result)
        return result

    def _branch(self, draw: Callable[[Any], Any]) -> Any:
        found = self._next(lambda: draw(self.source))
        if not self.stopped:
            self.node.draw = draw
            self.path.append((self.node, found[0]))
            self.node = _Node()
        return found

    def decide(self, choose: Callable[[], Hashable]) -> Any:
        return self._branch(lambda _: (choose(), (), None))[0]

    def draw(self, make: Callable[[Any], _Params], seen: Any, live: Callable[[_Params], Sequence[str] | None]) -> Any:
        sees_source = self.source is not None and not self.path and not self.stopped

        def drawn(source: torch.Tensor) -> Any:
            params = make([source] if sees_source else seen)
            names = live(params)
            return names, () if names is None else _numbers(params, names), params

        names, _, params = self._branch(drawn)
        self.stopped = self.stopped or names is None
        if self.stopped:
            return params

        def named(value: Any) -> Any:
            if type(value) in (list, tuple):
                return [named(part) for part in value]
            self.count += 1
            return Live(value, f"d[{self.count - 1}]")

        return {**params, **{name: named(params[name]) for name in names}}


class _Records:
    def __init__(self) -> None:
        self.roots: dict[Hashable, _Node | None] = {}
        self.size = 0

    def grow(self) -> None:
        self.size += 1
        if self.size > _MOST_RECORDS:
            self.roots, self.size = {}, 0

    def add(self, key: Hashable, owner: object, tape: _Recording, depth: int, parent: _Node | None) -> None:
        """Hang what is new of a path, from `depth` on, in the tree."""
        for (node, outcome), (child, _) in zip(tape.path, [*tape.path[1:], (tape.node, None)], strict=False):
            node.branches[outcome] = child
        first = tape.path[depth][0] if depth < len(tape.path) else tape.node
        if parent is None:
            # The key holds the owner's address, which Python gives to another object once this one is freed.
            first.owner = weakref.ref(owner, lambda _: self.roots.pop(key, None))
            self.roots[key] = first
        elif depth <= len(tape.path):
            parent.branches[tape.path[depth - 1][1]] = first
        self.grow()


_records = _Records()


def _unchanged(node: _Node) -> bool:
    try:
        for settings, copy in node.watched:
            if settings != copy:
                return False
    except (RuntimeError, ValueError):  # A setting has become an array, which compares element by element.
        return False
    return True


def _rough_form(source: torch.Tensor) -> Hashable | None:
    """What ordinary pictures must have in common to share a record: their channels, layout and rough size."""
    if source.ndim != 3:
        return None
    (channels, height, width), (plane, row, pixel) = source.shape, source.stride()
    in_rows = row > pixel and ((plane > row and pixel == 1) or (pixel == channels and 1 in (plane, channels)))
    fits = in_rows and channels <= 4 and height > 16 and width > 16
    return (channels, pixel, room_for(height), room_for(width)) if fits else None


def replayed(
    owner: object,
    name: tuple[Any, ...],
    source: torch.Tensor,
    call: Callable[[Tape], Any],
    provide: Callable[..., torch.Tensor] | None = None,
    any_size: bool = False,
) -> Any:
    """``call(tape)``, which turns `source` into a picture.

    `owner` is the transform or function, which no record outlives. `name` says which of its calls this is.
    With `any_size`, it starts by resampling to a fixed size, and only its first draw depends on the source's.
    """
    kernels = None if source.requires_grad else unwatched_cpu_kernels(source)
    if kernels is None:
        return call(Tape())
    rough = _rough_form(source) if any_size else None
    form = rough or (source.shape, source.stride())
    key = (id(owner), name, source.dtype, form, kernels.threads(), torch.get_default_dtype())
    node, parent = _records.roots.get(key), None
    if node is None and key not in _records.roots:  # Many kinds are seen only once.
        _records.roots[key] = None
        _records.grow()
        return call(Tape())

    made: list[Any] = []
    numbers: list[Any] = []
    while node is not None and (not node.watched or _unchanged(node)):
        if node.script is _NOT_REPEATABLE:
            return call(Tape(made))
        if node.draw is None:
            result = node.script.run(source, numbers, provide)
            return result if node.kind is torch.Tensor else result.as_subclass(node.kind)
        made.append(node.draw(source))
        numbers += made[-1][1]
        node, parent = node.branches.get(made[-1][0]), node

    script = kernels.Script(source, rough is not None)
    tape = _Recording(made, script, None if rough is None else source)
    with script.recording():
        result = call(tape)
    repeats = not tape.stopped and isinstance(result, torch.Tensor) and script.finish(result.as_subclass(torch.Tensor))
    tape.node.script, tape.node.kind = (script, type(result)) if repeats else (_NOT_REPEATABLE, torch.Tensor)
    _records.add(key, owner, tape, len(made), parent)
    return result
