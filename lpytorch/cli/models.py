"""Loading a `LightModel`, which needs no extra."""

from pathlib import Path

import torch

from lpytorch.functional.balance.light_model import LightModel


def load_model(path: Path) -> LightModel:
    model = LightModel()
    try:
        stored = torch.load(path, "cpu", weights_only=True)
        model.load_state_dict(stored.state_dict() if isinstance(stored, LightModel) else stored)
    except Exception:  # Each way of not being a model has its own.
        raise ValueError(f"{path} holds no light model. Make one with: lpytorch fit") from None
    return model
