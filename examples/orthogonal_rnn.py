"""Read handwritten digits row by row with a recurrent network whose transition matrix is orthogonal.

The data (Alpaydin and Kaynak, 1998) ships with scikit-learn.
"""

import torch
from command_line import parse
from sklearn.datasets import load_digits
from torch import nn

from torch_trustnlp import TrustRegionNLP, plot


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    images, labels = (torch.tensor(part, device=args.device) for part in load_digits(return_X_y=True))
    images, rows, width = images.view(-1, 8, 8) / 16, *((300, 16) if args.quick else (1000, 30))
    torch.manual_seed(0)
    model = nn.ModuleDict({"rnn": nn.RNN(8, width, batch_first=True), "out": nn.Linear(width, 10)}).to(images)
    transition = model.rnn.weight_hh_l0

    def logits(images: torch.Tensor) -> torch.Tensor:
        return model.out(model.rnn(images)[1][0])

    def closure() -> tuple:
        loss = nn.functional.cross_entropy(logits(images[:rows]), labels[:rows])
        decay = 5e-4 * sum(p.square().sum() for p in model.parameters())
        # Nearly half of these equalities repeat the others. That is fine.
        return loss + decay, {"orthogonal": transition.T @ transition - torch.eye(width).to(transition)}, None

    result = TrustRegionNLP(model.parameters()).solve(closure, max_iter=12 if args.quick else 40)
    accuracy = (logits(images[1000:]).argmax(1) == labels[1000:]).double().mean().item()
    singular = torch.linalg.svdvals(transition.detach())
    print(f"{result}\ntest accuracy {accuracy:.3f}; singular values from {singular.min():.9f} to {singular.max():.9f}")
    plot(result).savefig(args.picture)
    return {"accuracy": accuracy, "singular": singular}


if __name__ == "__main__":
    main()
