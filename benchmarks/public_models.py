"""Public models, fine-tuned under a constraint. They are downloaded; the text is Python's own.

Each function takes a seed and returns a Tuning.
"""

from __future__ import annotations

import ast
import re
import sysconfig
from collections.abc import Callable
from pathlib import Path
from pydoc_data.topics import topics

import torch
from peft import LoraConfig, get_peft_model
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import AutoModel, AutoTokenizer, PreTrainedTokenizerBase

from .pretrained import Tuning

GPT, MINILM = "distilbert/distilgpt2", "sentence-transformers/all-MiniLM-L6-v2"


def docstrings(package: str) -> list[str]:
    files = sorted(Path(sysconfig.get_path("stdlib"), package).rglob("*.py"))
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    return sorted(
        {text for n in nodes if isinstance(n, ast.FunctionDef | ast.ClassDef) and (text := ast.get_docstring(n))}
    )


def windows(tokenizer: PreTrainedTokenizerBase, texts: list[str], count: int, length: int = 16) -> Tensor:
    ids = torch.tensor(tokenizer(re.sub(r"[\s*=-]+", " ", " ".join(texts))[:60_000], verbose=False).input_ids)
    rows = ids[: len(ids) // length * length].view(-1, length)
    return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:count]]


def drift_budget(seed: int) -> Tuning:
    """LoRA on distilgpt2 learns one text while its answers on another move by at most 0.05 nats a token."""
    torch.manual_seed(seed)
    tokenizer, model = AutoTokenizer.from_pretrained(GPT), AutoModel.from_pretrained(GPT).eval()
    new = windows(tokenizer, docstrings("tkinter"), 640)
    old = windows(tokenizer, [topics[name] for name in sorted(topics)], 96)
    vocabulary = torch.cat([new, old]).unique()  # the other tokens would double the cost of a pass
    head = model.wte.weight[vocabulary].detach()
    with torch.no_grad():
        before = (model(old).last_hidden_state @ head.T).log_softmax(-1)
    model = get_peft_model(model, LoraConfig(r=8, lora_alpha=16, target_modules=["c_attn"], fan_in_fan_out=True)).eval()

    def closure(a: Tensor, b: Tensor) -> tuple:
        now = (model(torch.cat([new[a], old[b]])).last_hidden_state @ head.T).log_softmax(-1)
        loss = F.nll_loss(now[: len(a), :-1].flatten(0, 1), torch.searchsorted(vocabulary, new[a, 1:].flatten()))
        drift = F.kl_div(now[len(a) :], before[b], log_target=True, reduction="none").sum(-1).mean()
        return loss, None, (drift - 0.05)[None]

    def draw() -> Callable[[], tuple]:
        a, b = torch.randint(64, len(new), (2,)), torch.randint(len(old), (2,))
        return lambda: closure(a, b)

    @torch.no_grad()
    def measure() -> tuple[float, float]:
        loss, _, g = closure(torch.arange(64), torch.arange(len(old)))
        return loss.item(), g.item()

    return Tuning([p for p in model.parameters() if p.requires_grad], draw, measure, 150)


def rare_topic(seed: int) -> Tuning:
    """All of MiniLM, with dropout, learns which package a docstring is from. The rare one's loss is capped."""
    torch.manual_seed(seed)
    texts = [docstrings("asyncio"), docstrings("email"), docstrings("logging"), docstrings("unittest")[::2]]
    y = torch.cat([torch.full((len(part),), label) for label, part in enumerate(texts)])
    tokens = AutoTokenizer.from_pretrained(MINILM)(
        [text for part in texts for text in part], max_length=12, truncation=True, padding=True, return_tensors="pt"
    )
    held_out, training = torch.randperm(len(y), generator=torch.Generator().manual_seed(0)).tensor_split([200])
    model = nn.ModuleList([AutoModel.from_pretrained(MINILM), nn.Linear(384, 4)]).train()

    def closure(rows: Tensor) -> tuple:
        mask, rare = tokens.attention_mask[rows], (y[rows] == 3).float()
        states = model[0](tokens.input_ids[rows], attention_mask=mask).last_hidden_state
        losses = F.cross_entropy(
            model[1]((states * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)), y[rows], reduction="none"
        )
        return losses.mean(), None, (losses @ rare / rare.sum() - 0.2)[None]  # NaN on a batch with no rare row

    def draw() -> Callable[[], tuple]:
        rows = training[torch.randint(len(training), (16,))]
        return lambda: closure(rows)

    @torch.no_grad()
    def measure() -> tuple[float, float]:
        model.eval()
        figures = closure(held_out)[0].item(), closure(training[y[training] == 3])[2].item()
        model.train()
        return figures

    return Tuning(list(model.parameters()), draw, measure, 80)


# The violation allowed, and AdamW's (lr, dual lr, penalty), the best of a few tried on seed 0
TUNED = {
    drift_budget: (0.01, (4e-3, 1, 10)),
    rare_topic: (0.05, (2e-4, 0.02, 0.3)),
}
