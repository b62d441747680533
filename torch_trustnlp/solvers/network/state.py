"""What a run on a network carries from step to step, and the merit function and normal steps that follow from it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np
from torch import Tensor
from torch.linalg import vector_norm

from ...kkt.conditions import FEASIBILITY, Assessment, Scales, Tolerances
from ...kkt.probes import SPREAD, row_sizes
from ...kkt.products import ProductTest
from ...linalg.arrays import Array, norm, to_host, to_host_together, upload
from ...options import WORKING_VECTORS, Options
from ...problem.problem import Point
from ...problem.residuals import Residuals
from ...problem.sample_rows import find_samples
from ..shared.merit import Merit
from .jacobians import Jacobians, Samples, suits_fit
from .kinks import first_width
from .merit import PointMerit
from .metric import LONG, Metric
from .penalty import balanced, first_penalty
from .progress import Progress
from .restoration import PULLED_INEQUALITIES, Restoration

FIRST_RADIUS = 1.0  # in units of lr
BEARABLE_SIZE = 10.0  # a steeper row does not get a looser limit
FARTHEST = 1.0  # times the length of x: a network's row that seems farther away is saturated, and will grow steeper
LONG_STEP = 0.5  # of the length of x: after it, gradients have little to do with those before
ROW_BYTES = 256  # of `memory_budget` for each entry of the stored rows, which with their copies take an eighth of it


class Pace(NamedTuple):
    """What the last step found."""

    passes: int = 0  # that its normal steps took
    residuals: Array | None = None  # of feasibility and complementarity before them, as distances
    settled: bool = False  # whether it all but stayed where it was


@dataclass(kw_only=True)
class NetworkState:
    """Row i has the penalty `penalty / sizes[i]²`, so that rows are measured as distances."""

    route: ClassVar[str] = "matrix-free"
    curvature: str
    radius: float = FIRST_RADIUS
    penalty: float
    multipliers: Array
    sizes: Array
    samples: Array | None  # of each row, where the rows are per sample
    metric: Metric
    kkt: ProductTest
    pace: Pace = field(default_factory=Pace)
    progress: Progress
    origin: Tensor | None  # the start, until a second attempt has been made from it
    jacobians: Samples = ()  # how Gauss-Newton moves take their rows
    width: float = 0.0  # over which tangential moves round the closure's kinks

    @staticmethod
    def start(point: Point, options: Options, curvature: str) -> NetworkState:
        kkt, gradient = ProductTest.start(point)
        sizes = _sizes(point, kkt.scales.sizes)
        source = Jacobians.at(point, ()) if curvature == "gauss-newton" else None
        if curvature == "gauss-newton" and source is None and options.hessian == "auto":
            curvature = "quasi-newton"
        squares = (curvature == "gauss-newton" or suits_fit(point, curvature)) and Residuals(point).count
        penalty = balanced(point, Residuals(point).probed_trace()) if squares else None
        many = point.layout.size > PULLED_INEQUALITIES and point.batchable and point.second_order
        return NetworkState(
            curvature=curvature,
            penalty=penalty or first_penalty(point, gradient, sizes),
            multipliers=np.zeros(point.layout.size),
            sizes=sizes,
            samples=find_samples(point, point.outputs.constraints) if many else None,
            metric=Metric.start(point, options.max_vectors),
            kkt=kkt,
            progress=Progress(),
            origin=None if len(point.x) > LONG else point.x,
            jacobians=() if source is None else source.samples,
            width=first_width(point),
        )

    @property
    def is_new(self) -> bool:
        """Whether no attempt has been made. A changed closure resets the progress, and a jump the metric."""
        return not (self.progress.work or self.metric.samples)

    def merit(self, point: Point, share: float = 1.0) -> PointMerit:
        """With this `share` of the penalty."""
        rows = Merit(self.multipliers, share * self.penalty / self.sizes**2, point.layout.equalities)
        return PointMerit(rows, self.kkt.shifts)

    def update_multipliers(self, point: Point) -> Array:
        """Step 4, to first order. Returns the residuals that it has seen."""
        rows, values = self.merit(point).rows, point.host_constraints
        residuals = rows.residuals(values) / self.sizes
        self.multipliers, self.pace = rows.estimate(values), self.pace._replace(residuals=residuals)
        return residuals

    def has_stale_sizes(self, point: Point, end: Point) -> bool:
        """A network's equalities may differ in size by an accident of the start, which a long step has left behind.

        The rows that seemed steep would be all but ignored, and the run would settle where they cannot be met.
        """
        blocks = [self.sizes[b.rows] for b in point.layout.blocks if b.start < b.stop <= point.layout.equalities]
        uneven = point.layered and self.curvature == "quasi-newton" and any(b.max() > SPREAD * b.min() for b in blocks)
        return uneven and norm(end.x - point.x) > LONG_STEP * norm(point.x)

    def measure_sizes(self, point: Point) -> None:
        """None falls below the least so far. Rows that have saturated on the way would drown the objective."""
        self.sizes = _sizes(point, row_sizes(point, point.push)).clip(min=self.sizes.min())
        point.release_pushes()

    def test(self, point: Point, tolerances: Tolerances) -> tuple[Assessment, Scales]:
        merit = self.merit(point)
        multipliers = upload(merit.penalties(point).slopes, point.constraints)
        return self.kkt.test(point, merit.gradient(point), multipliers, tolerances, settled=self.pace.settled)

    def restoration(self, point: Point, options: Options) -> Restoration:
        """Nearly dependent rows may not reach float64's limits, so until they have, float32's are good enough."""
        limits, extent = to_host_together(Tolerances.at(point, options).limits(self.kkt.scales), vector_norm(point.x))
        bearable = np.maximum(limits, FEASIBILITY[False] * self.sizes.clip(max=BEARABLE_SIZE))
        spare = options.max_vectors - WORKING_VECTORS - self.metric.vectors
        room = max(spare, point.problem.derivatives.memory_budget // (ROW_BYTES * len(point.x)))
        strict = Restoration(self.sizes, limits, limits, self.samples, room, float(extent))
        return strict if strict.holds(point) else replace(strict, bearable=bearable)

    def is_usable(self, point: Point, assessment: Assessment, options: Options) -> bool:
        """A network may be unable to meet float64's limits, except by giving up its objective."""
        return assessment.feasible or (point.layered and self.restoration(point, options).holds(point))


def _sizes(point: Point, slopes: Tensor) -> Array:
    """The rows' units. A gradient may vanish by accident, as that of a divergence does at 0, so slack counts too."""
    violations = point.host_violations
    sizes: Array = np.maximum(to_host(slopes), violations - point.host_constraints)
    return sizes.clip(min=abs(violations) / (FARTHEST * max(1.0, norm(point.x)))) if point.layered else sizes
