"""Train a small network to undo colour casts and blur, under DistributedDataParallel.

    torchrun --nproc-per-node 2 --master-addr 127.0.0.1 -m examples.train_ddp --steps 300

It uses NCCL and one GPU a process where CUDA is available, and gloo on the CPU otherwise.
"""

import argparse
import os

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

import lpytorch as lp
from examples.restoration import Crops, Restorer, spoiler


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--batch-size", type=int, default=16)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    options = parser.parse_args()

    device = torch.device("cpu")
    if options.device == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    torch.manual_seed(dist.get_rank())  # Each rank draws its own casts. DDP copies rank 0's weights to the others.

    # Workers crop 8-bit photographs. The batch is spoiled on the device, each item in its own way.
    crops = Crops(options.steps * options.batch_size * dist.get_world_size())
    loader = DataLoader(crops, options.batch_size, sampler=DistributedSampler(crops), num_workers=options.workers)
    spoil, criterion = spoiler(), lp.LpyLoss(norm="charbonnier", relative=True, floor=0.1)
    model = DistributedDataParallel(Restorer().to(device))
    optimizer = torch.optim.Adam(model.parameters(), 2e-3)

    losses = []
    for batch in loader:
        clean = batch.to(device) / 255
        loss = criterion(model(spoil(clean)), clean)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.detach())

    history = torch.stack(losses)
    dist.all_reduce(history)
    start, end = (part.mean() / dist.get_world_size() for part in history.chunk(4)[::3])
    weights = sum(parameter.sum() for parameter in model.parameters())
    print(f"rank {dist.get_rank()}: loss {start:.4f} -> {end:.4f}, weights sum to {weights:.6f}\n", end="", flush=True)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
