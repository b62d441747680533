"""LoRA teaches distilgpt2 Python code under the Hugging Face Trainer, within a budget for its drift on prose."""

import calendar
import inspect
import math
import tempfile

import torch
from command_line import parse
from language import PROSE, divergence, load, windows
from matplotlib import pyplot
from peft import LoraConfig, get_peft_model
from torch import Tensor, nn
from transformers import Trainer, TrainingArguments

from torch_trustnlp import TrustRegionNLP

BUDGET = 0.05  # nats a token
AIM = 0.9  # of the budget: a constraint on batches holds only to within their noise


def drift(model: nn.Module, prose: Tensor) -> Tensor:
    with torch.no_grad(), model.disable_adapter():
        before = model(prose).logits
    return divergence(model(prose).logits, before)


def fine_tune(budget: float, quick: bool, device: str) -> dict:
    base, tokenize = load(quick)
    for module in base.modules():
        if isinstance(module, nn.Dropout):
            module.p = 0  # its noise would count as drift
    code, prose = windows(tokenize(inspect.getsource(calendar)), 256), windows(tokenize(PROSE), 64)
    model = get_peft_model(base, LoraConfig(r=8, lora_alpha=16, target_modules=["c_attn"], fan_in_fan_out=True))
    adamw = torch.optim.AdamW([p for p in model.to(device).parameters() if p.requires_grad], lr=3e-3)
    optimizer, trace = TrustRegionNLP.around(adamw), []

    class WithinBudget(Trainer):
        def compute_loss(self, model: nn.Module, inputs: dict, **_: object) -> Tensor:
            loss, moved = model(inputs["code"], labels=inputs["code"]).loss, drift(model, inputs["prose"])
            trace.append((loss.item(), moved.item()))
            return optimizer.lagrangian(loss, None, {"drift": moved - AIM * budget})

    pairs = [{"code": row, "prose": prose[index % len(prose)]} for index, row in enumerate(code[32:])]
    recipe = {"max_steps": 150, "warmup_steps": 15, "lr_scheduler_type": "cosine", "per_device_train_batch_size": 2}
    quiet = {"save_strategy": "no", "report_to": [], "disable_tqdm": quick, "remove_unused_columns": False}
    with tempfile.TemporaryDirectory() as folder:
        arguments = TrainingArguments(folder, use_cpu=device == "cpu", **recipe, **quiet)
        WithinBudget(model, arguments, train_dataset=pairs, optimizers=(optimizer, None)).train()

    with torch.no_grad():
        held_out, parts = code[:32].to(device), prose.to(device).split(16)
        with model.disable_adapter():
            first = model(held_out, labels=held_out).loss.item()
        loss, moved = model(held_out, labels=held_out).loss.item(), sum(drift(model, part) for part in parts)
    return {"first": first, "loss": loss, "drift": moved.item() / len(parts), "trace": torch.tensor(trace)}


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    budgets = {"no budget": math.inf, "within the budget": BUDGET}
    runs = {name: fine_tune(budget, args.quick, args.device) for name, budget in budgets.items()}
    figure, panels = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for name, run in runs.items():
        print(f"{name}: held-out loss {run['first']:.2f} to {run['loss']:.2f}, drift {run['drift']:.3f}")
        for axes, values in zip(panels, run["trace"].unfold(0, 10, 1).mean(2).T, strict=True):
            axes.plot(range(10, 10 + len(values)), values, label=name)
    panels[0].set(xlabel="step", ylabel="loss on code, mean of 10 batches")
    panels[1].set(xlabel="step", ylabel="drift on prose, nats a token")
    panels[1].axhline(BUDGET, color="black", linestyle=":", label="budget")
    panels[1].legend(frameon=False)
    figure.savefig(args.picture)
    return runs


if __name__ == "__main__":
    main()
