"""Train the fair classifier on mini-batches, then make the constraints hold on all the data with a few exact steps."""

import torch
from adult import load_adult
from command_line import parse
from matplotlib import pyplot
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

from torch_trustnlp import TrustRegionNLP, data_sum


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    rows, epochs = 4_000 if args.quick else 26_000, 10
    data = TensorDataset(*(part[:rows] for part in load_adult(args.device)))
    batches = DataLoader(data, sampler=BatchSampler(RandomSampler(data), 512, drop_last=False), batch_size=None)
    chunks = [data[start : start + 2_000] for start in range(0, rows, 2_000)]  # a DataLoader works here too
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(data[0][0].numel(), 32), nn.Tanh(), nn.Linear(32, 1)).to(args.device)

    def sums(batch: tuple) -> dict:
        x, y, groups = batch
        logits = model(x)[:, 0]
        loss = nn.functional.binary_cross_entropy_with_logits(logits, y, reduction="sum")
        return {"loss": loss, "scores": logits.sigmoid() @ groups, "members": groups.sum(0)}

    def problem(sums: dict) -> tuple:
        count = sums["members"].sum()
        gaps = sums["scores"] / sums["members"] - sums["scores"].sum() / count  # NaN marks a missing group
        decay = 5e-4 * sum(p.square().sum() for p in model.parameters())
        return sums["loss"] / count + decay, None, torch.cat([gaps, -gaps]) - 0.02

    optimizer, trace = TrustRegionNLP(model.parameters(), stochastic=True), []
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * len(batches))
    for _ in range(epochs):
        for batch in batches:
            optimizer.step(lambda batch=batch: problem(sums(batch)))
            scheduler.step()
        with torch.no_grad():
            loss, _, g = problem(data_sum(sums, chunks))
        trace.append((loss.item(), g.max().clamp(min=0).item()))

    result = TrustRegionNLP(model.parameters()).solve(
        lambda: problem(data_sum(sums, chunks)), max_iter=100, callback=lambda record: record.violation <= 1e-5
    )
    final = result.objective
    print(f"after {epochs} epochs: loss {trace[-1][0]:.4f}, violation {trace[-1][1]:.1e}")
    print(f"after {result.iterations} exact steps: loss {final:.4f}, violation {result.violation:.1e}")

    figure, panels = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for column, (axes, name, end) in enumerate(
        zip(panels, ("loss", "violation"), (final, result.violation), strict=True)
    ):
        axes.plot(range(1, epochs + 1), [point[column] for point in trace], ".-", label="mini-batch epochs")
        axes.plot(epochs + 1, end, "*", markersize=12, label=f"after {result.iterations} exact steps")
        axes.set(xlabel="epoch", ylabel=f"{name} on all the data", xticks=range(0, epochs + 1, 5))
    panels[0].legend(frameon=False)
    figure.savefig(args.picture)
    return {"trace": trace, "loss": final, "result": result}


if __name__ == "__main__":
    main()
