"""One equation, written in several usual ways: our relative error and SOAP's in equal processor time.

It is u_tt - u_xx + u³ = f on the unit square, in float32, with values on three sides and u_t at the start. SOAP
minimises the mean squares with the better of two weights on those, picked by the true error.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_trustnlp import TrustRegionNLP

from .harness import command_line, prepare
from .networks import slope
from .workloads import mlp
from .zoo import cosine, soap

WIDTH, RATE, WEIGHTS = 24, 0.01, (10, 1000)
Field = Callable[[Tensor], Tensor]


def exact(points: Tensor) -> Tensor:
    x, t = points.unbind(-1)
    return x * (3 * math.pi * t).cos() + (x * t) ** 3


def by_autograd(u: Field, points: Tensor) -> Tensor:
    points = points.clone().requires_grad_()
    first = slope(values := u(points), points)
    return slope(first[:, 1], points)[:, 1] - slope(first[:, 0], points)[:, 0] + values**3


def by_transforms(u: Field, points: Tensor) -> Tensor:
    second = torch.func.vmap(torch.func.hessian(u))(points)
    return second[:, 1, 1] - second[:, 0, 0] + u(points) ** 3


class SlopedTanh(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.slopes = nn.Parameter(torch.ones(WIDTH))

    def forward(self, inputs: Tensor) -> Tensor:
        return (self.slopes * inputs).tanh()


@dataclass
class Form:
    operator: Callable[[Field, Tensor], Tensor] = by_autograd
    activation: Callable[[], nn.Module] = nn.Tanh
    layer: Callable[[nn.Module], object] = lambda linear: linear
    loss: Callable[[Tensor], Tensor] = lambda residuals: residuals.square().mean()
    rows: Callable[[Tensor], tuple] = lambda misses: (misses, None)


FORMS = {
    "`torch.autograd.grad`": Form(),
    "`torch.func.hessian`": Form(operator=by_transforms),
    "Weight normalisation": Form(layer=nn.utils.parametrizations.weight_norm),
    "A slope for each neuron": Form(activation=SlopedTanh),
    "The root of the mean square": Form(loss=lambda residuals: residuals.square().mean().sqrt()),
    "Huber's loss": Form(loss=lambda residuals: F.huber_loss(residuals, torch.zeros_like(residuals))),
    "One row: the values' mean square is 0": Form(rows=lambda misses: (misses.square().mean(), None)),
    "The mean absolute residual": Form(loss=lambda residuals: residuals.abs().mean()),
}


class Equation:
    def __init__(self, form: Form, seed: int) -> None:
        torch.manual_seed(seed)
        self.form, self.model = form, mlp(2, WIDTH, WIDTH, WIDTH, 1, activation=form.activation)
        for linear in self.model[::2]:
            form.layer(linear)
        self.inside, self.fresh, line = torch.rand(1000, 2), torch.rand(5000, 2), torch.linspace(0, 1, 30)
        self.rim = torch.cat([torch.stack(p, 1) for p in ((line, 0 * line), (0 * line, line), (0 * line + 1, line))])
        self.source = by_autograd(exact, self.inside).detach()

    def u(self, points: Tensor) -> Tensor:
        return self.model(2 * points - 1)[..., 0]

    def errors(self) -> tuple[Tensor, Tensor]:
        start = self.rim[:30].clone().requires_grad_()
        misses = torch.cat([self.u(self.rim) - exact(self.rim), slope(self.u(start), start)[:, 1]])
        return self.form.operator(self.u, self.inside) - self.source, misses

    def __call__(self) -> tuple:
        residuals, misses = self.errors()
        return self.form.loss(residuals), *self.form.rows(misses)

    def error(self) -> float:
        return ((self.u(self.fresh) - exact(self.fresh)).norm() / exact(self.fresh).norm()).item()


def ours(equation: Equation, seconds: float) -> float:
    end = time.process_time() + seconds
    TrustRegionNLP(equation.model.parameters()).solve(equation, callback=lambda _: time.process_time() > end)
    return equation.error()


def peer(equation: Equation, seconds: float, weight: float) -> float:
    optimizer = soap(equation.model.parameters())
    for factor in cosine(seconds):
        optimizer.param_groups[0]["lr"] = RATE * factor
        optimizer.zero_grad()
        residuals, misses = equation.errors()
        (equation.form.loss(residuals) + weight * misses.square().mean()).backward()
        optimizer.step()
    return equation.error()


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--seconds", type=float, default=10)
    args = parser.parse_args()
    torch.set_num_threads(1)
    prepare(args.device)
    print("| Form | Ours | SOAP |")
    for name, form in FORMS.items():
        found = [ours(Equation(form, seed), args.seconds) for seed in args.seeds]
        theirs = [min(peer(Equation(form, seed), args.seconds, w) for w in WEIGHTS) for seed in args.seeds]
        print(f"| {name} |", *(", ".join(f"{e:.1e}" for e in errors) + " |" for errors in (found, theirs)), flush=True)


if __name__ == "__main__":
    main()
