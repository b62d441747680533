"""A Lightning module that minimises the loss on benign tumours while capping it on malignant ones, with a resume.

The data (Wolberg, Street and Mangasarian, 1995) ships with scikit-learn.
"""

import tempfile
from pathlib import Path

import lightning
import torch
from command_line import parse
from sklearn.datasets import load_breast_cancer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_trustnlp import TrustRegionNLP, plot

CAP = 0.05
QUIET = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)


class Classifier(lightning.LightningModule):
    def __init__(self, steps: int) -> None:
        super().__init__()
        self.automatic_optimization = False  # Lightning's own closure calls backward() and carries one loss only
        self.net, self.steps = nn.Sequential(nn.Linear(30, 16), nn.Tanh(), nn.Linear(16, 1)), steps

    def loss_and_constraints(self, batch: list[torch.Tensor]) -> tuple:
        x, benign = batch
        losses = nn.functional.binary_cross_entropy_with_logits(self.net(x)[:, 0], benign, reduction="none")
        decay = 1e-2 * sum(p.square().sum() for p in self.parameters())
        return losses[benign == 1].mean() + decay, None, {"malignant": losses[benign == 0].mean() - CAP}

    def training_step(self, batch: list[torch.Tensor], index: int) -> None:
        self.optimizers().step(closure=lambda: self.loss_and_constraints(batch))
        self.lr_schedulers().step()

    def configure_optimizers(self) -> tuple[list, list]:
        optimizer = TrustRegionNLP(self.parameters(), stochastic=True)
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps)]


def tumours() -> TensorDataset:
    x, benign = (torch.tensor(part, dtype=torch.float32) for part in load_breast_cancer(return_X_y=True))
    return TensorDataset((x - x.mean(0)) / x.std(0), benign)


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    data = tumours()
    loader, epochs = DataLoader(data, batch_size=128), 30 if args.quick else 100

    def fit(last_epoch: int, resume: Path | None = None) -> lightning.Trainer:
        torch.manual_seed(0)
        trainer = lightning.Trainer(
            max_epochs=last_epoch, accelerator=torch.device(args.device).type, devices=1, **QUIET
        )
        trainer.fit(Classifier(epochs * len(loader)), loader, ckpt_path=resume)
        return trainer

    with tempfile.TemporaryDirectory() as folder:
        fit(epochs // 2).save_checkpoint(Path(folder) / "half.ckpt")
        resumed = fit(epochs, resume=Path(folder) / "half.ckpt")
    model, result = resumed.lightning_module, resumed.optimizers[0].result
    excess = model.loss_and_constraints(data[:])[2]["malignant"].item()
    print(f"{result}\nloss on all malignant tumours {excess + CAP:.4f} (cap {CAP})")
    plot(result).savefig(args.picture)
    return {"excess": excess, "resumed": model, "uninterrupted": lambda: fit(epochs).lightning_module}


if __name__ == "__main__":
    main()
