"""A recipe's passes in plain words."""

from collections.abc import Sequence
from typing import Any


class Explanation:
    def __init__(self) -> None:
        self.step: Any = None
        self.lines: list[str] = []
        self.passes = 0

    def watch(self) -> "_Watcher":
        return _Watcher(self)

    def alone(self, name: str) -> None:
        self.lines.append(f"{name} runs by itself.")

    def __str__(self) -> str:
        return "\n".join(self.lines) or "No step changes the pixels."


class _Watcher:
    """Follows one picture."""

    def __init__(self, explanation: Explanation) -> None:
        self.explanation = explanation
        self.steps: list[Any] = []

    def note(self) -> None:
        if not self.steps or self.steps[-1] is not self.explanation.step:
            self.steps.append(self.explanation.step)

    def end(self, reason: str, shape: Sequence[int], sums: bool) -> None:
        names = [type(step).__name__ for step in self.steps if step is not None]
        if sums:
            names.append(f"the sums for {type(self.explanation.step).__name__}")
        self.explanation.passes += 1
        holds = ", ".join(names) or "a copy"
        self.explanation.lines.append(
            f"Pass {self.explanation.passes}: {holds} -> {list(shape)}.\n  It ends because {reason}."
        )
        self.steps = []
