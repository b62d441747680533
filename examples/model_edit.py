"""Make distilgpt2 believe three new facts, with the least change to what it says about anything else.

The loss starts at its minimum, and there is no learning rate to choose.
"""

import copy
import math
from functools import partial

import torch
from command_line import parse
from language import PROSE, divergence, load, windows
from matplotlib import pyplot
from torch import Tensor

from torch_trustnlp import TrustRegionNLP

FACTS = {"The lighthouse is painted": " green", "The ferry leaves on": " Sunday", "The harbour master keeps": " bees"}
BELIEF = 0.8  # the least probability of each answer


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    original, tokenize = load(args.quick)
    original = original.to(args.device).eval().requires_grad_(False)
    model, prose = copy.deepcopy(original), windows(tokenize(PROSE), 144, 16).to(args.device)
    edited = model.transformer.h[len(model.transformer.h) // 2].mlp.requires_grad_()

    def beliefs() -> dict[str, Tensor]:
        """The log probability of each answer's last token."""
        sentences = {prompt: torch.tensor(tokenize(prompt + end)).to(args.device) for prompt, end in FACTS.items()}
        return {
            prompt: model(ids[None, :-1], logits_to_keep=1).logits[0, 0].log_softmax(0)[ids[-1]]
            for prompt, ids in sentences.items()
        }

    def drift(text: Tensor) -> Tensor:
        return divergence(model(text).logits, original(text).logits)

    def closure(text: Tensor) -> tuple:
        now = beliefs()
        return drift(text), None, {prompt: math.log(BELIEF) - belief for prompt, belief in now.items()}, now

    optimizer, steps, trace = TrustRegionNLP(edited.parameters(), stochastic=True), 150, []
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in torch.randint(16, len(prose), (steps, 2)):
        optimizer.step(partial(closure, prose[rows]))
        scheduler.step()
        trace.append([belief.exp().item() for belief in optimizer.result.extras[0].values()])

    with torch.no_grad():
        moved, final = drift(prose[:16]).item(), [belief.exp().item() for belief in beliefs().values()]
    print(f"beliefs {', '.join(f'{p:.2f}' for p in final)}; drift on held-out text {moved:.4f} nats a token")
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    left.plot(trace, label=[prompt + end for prompt, end in FACTS.items()])
    left.axhline(BELIEF, color="black", linestyle=":")
    left.set(xlabel="step", ylabel="probability of the answer", ylim=(0, 1))
    left.legend(frameon=False)
    right.plot([record.objective for record in optimizer.result.history], color="grey")
    right.set(xlabel="step", ylabel="drift on a batch of other text, nats a token")
    figure.savefig(args.picture)
    return {"before": trace[0], "beliefs": final, "drift": moved}


if __name__ == "__main__":
    main()
