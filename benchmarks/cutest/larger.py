"""Solve CUTEst problems of 201 to 1,000 variables with torch_trustnlp and with IPOPT on CasADi's own derivatives."""

from pathlib import Path

import casadi

from ..harness import OUTPUT, command_line, prepare, save
from ..midsize.compare import Case, compare, summary
from .export import problems
from .tapes import Problem

CASADI_NAMES = {"arctan": "atan", "arcsin": "asin", "arccos": "acos", "abs": "fabs", "mul": "times", "div": "rdivide"}


def symbolic(tape: dict) -> dict:
    """The tape as CasADi expressions."""
    x = casadi.SX.sym("x", len(tape["x0"]))
    nodes = casadi.vertsplit(x)
    for kind, *arguments in tape["nodes"]:
        if kind == "lin":
            constant, inputs, weights = arguments
            nodes.append(sum((w * nodes[i] for i, w in zip(inputs, weights, strict=True)), casadi.SX(constant)))
        elif kind in ("pow", "powc"):
            nodes.append(nodes[arguments[0]] ** (nodes[arguments[1]] if kind == "pow" else arguments[1]))
        else:
            nodes.append(getattr(casadi, CASADI_NAMES.get(kind, kind))(*(nodes[i] for i in arguments)))
    h, g = (casadi.vcat([nodes[i] for i in tape[key]]) for key in "hg")
    return {"x": x, "f": nodes[tape["f"]], "h": h, "g": g}


def case(problem: Problem) -> Case:
    """Replaying the tape is not timed."""
    expressions = symbolic(problem.tape)
    start, lower, upper = (part.cpu().numpy() for part in (problem.x0, problem.lower, problem.upper))
    return Case(problem.name, problem, lambda: expressions, start, lower, upper)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--only", nargs="+", default=Path(__file__).with_name("larger.txt").read_text().split())
    parser.add_argument("--seconds", type=float, default=20.0, help="per problem")
    args = parser.parse_args()
    cases = [case(problem) for problem in problems(OUTPUT / "tapes", args.only)]
    prepare(args.device)
    compare(cases[0], args.seconds, quiet=True)  # so that no solver is timed while it loads
    results = [compare(each, args.seconds) for each in cases]
    save("cutest_larger", results)
    print(summary(results))


if __name__ == "__main__":
    main()
