"""The module of lightning_module.py, unchanged, on several processes under Lightning's DDP strategy.

The optimizer finds the strategy's process group by itself, and averages the loss and the constraints over its ranks.
Run: python examples/lightning_ddp.py
"""

import lightning
import torch
from command_line import parse
from lightning_module import CAP, QUIET, Classifier, tumours
from torch.utils.data import DataLoader

from torch_trustnlp import plot


def main(argv: list[str] | None = None) -> None:
    args = parse(__doc__, __file__, argv)
    accelerator, data, epochs = torch.device(args.device).type, tumours(), 30 if args.quick else 100
    ranks = torch.cuda.device_count() if accelerator == "cuda" else 2
    loader = DataLoader(data, batch_size=128 // ranks)  # Lightning gives each rank its share of the rows
    torch.manual_seed(0)
    model = Classifier(epochs * -(-len(data) // 128))
    trainer = lightning.Trainer(max_epochs=epochs, accelerator=accelerator, strategy="ddp", devices=ranks, **QUIET)
    trainer.fit(model, loader)

    mine = torch.nn.utils.parameters_to_vector(model.parameters()).detach().to(trainer.strategy.root_device)
    everyones = trainer.strategy.all_gather(mine)
    if trainer.is_global_zero:
        result, excess = trainer.optimizers[0].result, model.loss_and_constraints(data[:])[2]["malignant"].item()
        print(f"{result}\nloss on all malignant tumours {excess + CAP:.4f} (cap {CAP})")
        print(f"the {ranks} ranks' parameters differ by {(everyones - mine).abs().max().item()}")
        plot(result).savefig(args.picture)


if __name__ == "__main__":
    main()
