"""Moving tensors from the host to a device in one copy, for which nothing waits."""

from collections.abc import Sequence

import torch

from lpytorch.plan.layout import dense_strides, dim_order

_ALIGNMENT = 16


def host_buffer(size: int, device: torch.device) -> torch.Tensor:
    """Bytes to copy to a device from. torch hands a pinned buffer out again only once its copy is done."""
    return torch.empty(size, dtype=torch.uint8, device="cpu", pin_memory=device.type == "cuda")


def send(tensors: Sequence[torch.Tensor], device: torch.device) -> list[torch.Tensor]:
    """Copies of CPU tensors on a device, each dense in its own layout. They share one allocation."""
    places, size = [], 0
    for tensor in tensors:
        shape, dtype = tensor.shape, tensor.dtype
        order = dim_order(shape, tensor.stride()) if len(shape) >= 3 else range(len(shape))
        places.append((dtype, shape, dense_strides(shape, order), size // dtype.itemsize))
        size += -(-tensor.nbytes // _ALIGNMENT) * _ALIGNMENT

    def views(memory: torch.Tensor) -> list[torch.Tensor]:
        typed = {dtype: memory.view(dtype) for dtype in {place[0] for place in places}}
        return [typed[dtype].as_strided(shape, strides, offset) for dtype, shape, strides, offset in places]

    staging = host_buffer(size or _ALIGNMENT, device)
    for view, tensor in zip(views(staging), tensors, strict=True):
        if tensor.dtype == torch.uint8:
            view.numpy()[...] = tensor.numpy()  # NumPy copies the rows of a window several times as fast.
        else:
            view.copy_(tensor)
    return views(staging.to(device, non_blocking=True))
