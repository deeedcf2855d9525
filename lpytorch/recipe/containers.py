"""Walking into the members that hold other members. `run` is the call's `Run`."""

from typing import Any

import torch

from lpytorch.recipe.per_sample import for_some, mixes_pictures
from lpytorch.recipe.step import Step


class InTurn(Step):
    def _walk(self: Any, run: Any, per_sample: bool) -> None:
        per_sample = per_sample or getattr(self, "per_sample", False)
        for member in self.transforms:
            run.visit(member, per_sample)


class Sometimes(Step):
    def _walk(self: Any, run: Any, per_sample: bool) -> None:
        def visit() -> None:
            for member in self.transforms:
                run.visit(member, per_sample)

        batch = run.batch((per_sample or getattr(self, "per_sample", False)) and not mixes_pictures(self))
        if batch is not None:
            for_some(run, batch, self.p, visit)
        elif run.coin(self.p):
            run.visit_optional(self.transforms, per_sample) if self.p < 1 else visit()


class OneOf(Step):
    def _walk(self: Any, run: Any, per_sample: bool) -> None:
        if batch := run.batch(per_sample and not mixes_pictures(self)):
            run.one_by_one(batch, lambda one: OneOf._walk(self, one, False), "RandomChoice")
        else:
            run.visit_optional([self.transforms[int(torch.multinomial(torch.tensor(self.p), 1))]], per_sample)


class Shuffled(Step):
    def _walk(self: Any, run: Any, per_sample: bool) -> None:
        if batch := run.batch(per_sample and not mixes_pictures(self)):
            run.one_by_one(batch, lambda one: Shuffled._walk(self, one, False), "RandomOrder")
        else:
            for index in torch.randperm(len(self.transforms)).tolist():
                run.visit_optional([self.transforms[index]], per_sample)
