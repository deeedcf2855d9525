"""The last step of a converted video preset. Pickles name it by this module."""

import torch


def _channels_before_frames(clip: torch.Tensor) -> torch.Tensor:
    return clip.transpose(-4, -3)
