"""A container whose members' parameters and buffers are its own, as those of `nn.Sequential` are."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch

from lpytorch.recipe.containers import HOLDERS
from lpytorch.recipe.step import check_member


def _with_state(members: Any, prefix: str = "") -> Iterator[tuple[str, torch.nn.Module]]:
    """Each is named by its place. torchvision's containers register none, so their members are found here too."""
    for place, member in enumerate(members):
        if not isinstance(member, torch.nn.Module):
            continue
        if next(itertools.chain(member.parameters(), member.buffers()), None) is not None:
            yield f"{prefix}{place}", member
        elif isinstance(member, HOLDERS):
            yield from _with_state(member.transforms, f"{prefix}{place}_")


class Container(torch.nn.Module):
    transforms: Any
    _version = 2  # The state dicts of version 1 lack the members.

    def _register_members(self) -> None:
        for member in self.transforms:
            check_member(member)
        self._current_modules()

    def _current_modules(self) -> dict[str, Any]:
        """`transforms` is a plain list, which may be edited at any time. So it is read whenever torch asks."""
        modules: dict[str, Any] = self.__dict__["_modules"]
        if "transforms" in self.__dict__ and not torch.compiler.is_dynamo_compiling():
            found = dict(_with_state(self.transforms))
            for name in [name for name in modules if name[0].isdigit() and name not in found]:
                del modules[name]
            modules.update(found)
        return modules

    @property
    def _modules(self) -> dict[str, Any]:
        return self._current_modules()

    @_modules.setter
    def _modules(self, modules: dict[str, Any]) -> None:
        self.__dict__["_modules"] = modules

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any) -> None:
        """A member that an earlier release did not save keeps what it has."""
        for name, member in self._modules.items() if metadata.get("version", 1) < 2 else ():
            if name[0].isdigit() and not any(key.startswith(f"{prefix}{name}.") for key in state):
                state.update(member.state_dict(prefix=f"{prefix}{name}.", keep_vars=True))
        super()._load_from_state_dict(state, prefix, metadata, *rest)
