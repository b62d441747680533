"""Find the smallest network whose loss on each digit is at most 0.3, on shards of uneven size.

Run: torchrun --nproc-per-node 2 examples/distributed.py
The data (Alpaydin and Kaynak, 1998) ships with scikit-learn.
"""

import os

import torch
import torch.distributed as dist
from command_line import parse
from sklearn.datasets import load_digits
from torch import nn

from torch_trustnlp import TrustRegionNLP, data_sum, plot


def main(argv: list[str] | None = None) -> None:
    args = parse(__doc__, __file__, argv)
    device, gpus = torch.device(args.device), torch.cuda.device_count()
    if args.device == "cuda":  # with fewer GPUs than ranks they are shared, which gloo allows and NCCL does not
        torch.cuda.set_device(device := torch.device("cuda", int(os.environ["LOCAL_RANK"]) % max(gpus, 1)))
    one_each = args.device == "cuda" and gpus >= int(os.environ["LOCAL_WORLD_SIZE"])
    dist.init_process_group("nccl" if one_each else "gloo")
    images, labels = (torch.tensor(part, device=device) for part in load_digits(return_X_y=True))
    mine = labels % dist.get_world_size() == dist.get_rank()  # no rank sees every digit
    shard = images[mine].float() / 16, labels[mine]
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 16), nn.Tanh(), nn.Linear(16, 10)).to(device)  # no DistributedDataParallel

    def sums(chunk: tuple) -> tuple:
        members = nn.functional.one_hot(chunk[1], 10).float()
        return nn.functional.cross_entropy(model(chunk[0]), chunk[1], reduction="none") @ members, members.sum(0)

    def closure() -> tuple:
        losses, counts = data_sum(sums, [shard])  # summed over all ranks
        return sum(p.square().sum() for p in model.parameters()), None, {"digit": losses / counts - 0.3}

    optimizer = TrustRegionNLP(model.parameters(), process_group=dist.group.WORLD)
    result = optimizer.solve(closure, max_iter=10 if args.quick else 50)
    if dist.get_rank() == 0:
        print(result)
        plot(result).savefig(args.picture)
    dist.barrier()  # so that no rank tears the group down while another is still at work
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
