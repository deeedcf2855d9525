"""torchvision's conversions to tensors, which here take the same arrays and files alone as in a recipe."""

from typing import Any

import numpy as np
from torch.utils._pytree import tree_leaves
from torchvision.transforms import v2

from lpytorch.image.files import is_file
from lpytorch.image.picture import is_from_file
from lpytorch.recipe.step import STEPS, step_for
from lpytorch.recipe.walk import run


class _AsInRecipe(v2.Transform):
    def forward(self, *inputs: Any) -> Any:
        step, items = step_for(self), tree_leaves(inputs, is_leaf=is_file)
        if step and any([isinstance(item, np.ndarray) or is_file(item) or is_from_file(item) for item in items]):  # noqa: C419
            return run(step, self, inputs)
        return super().forward(*inputs)


class ToImage(_AsInRecipe, v2.ToImage):
    """torchvision's `ToImage`. It also takes a reversed array, and warns of an array that looks like a mask.

    >>> import numpy as np
    >>> bgr = np.array([[[1, 2, 3]]], np.uint8)
    >>> lp.ToImage()(bgr[:, :, ::-1]).flatten()
    tensor([3, 2, 1], dtype=torch.uint8)
    """


class ToTensor(_AsInRecipe, v2.ToTensor):
    """torchvision's `ToTensor`. It treats an `ImageFile`, and what a recipe made of one, as it treats a PIL image."""


STEPS.update({ToImage: STEPS[v2.ToImage], ToTensor: STEPS[v2.ToTensor]})
