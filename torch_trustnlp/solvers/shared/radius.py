"""Step 6: the trust-region radius after a trial."""

from __future__ import annotations

from typing import Protocol

ACCEPTABLE = 1e-4  # η₁: the least ratio of actual to predicted reduction that is accepted
GOOD = 0.75  # η₂: from this ratio on the region grows
NORMAL_SHARE = 0.8  # ζ: the part of the radius that the normal step may use
BOUNDARY = 0.99  # a step this long, against the radius, was held by the region


class RadiusRule(Protocol):
    def after_rejection(self, radius: float, length: float) -> float: ...

    def after_acceptance(self, radius: float, length: float, ratio: float) -> float: ...


class PrintedRule:
    """The rule of Algorithm 2.1, with values for the constants that it leaves open."""

    SHRINK, GROW = 0.5, 2.0  # the paper's alpha 1 and alpha 2
    SMALLEST, LARGEST = 1e-3, 1e5  # δ_min and δ_max

    def after_rejection(self, radius: float, length: float) -> float:
        return self.SHRINK * length

    def after_acceptance(self, radius: float, length: float, ratio: float) -> float:
        if ratio < GOOD:
            return max(radius, self.SMALLEST)
        return min(self.LARGEST, max(self.SMALLEST, self.GROW * radius))


class FollowingRule:
    """A radius that follows the steps, with no fixed limits, because those would depend on the units of x."""

    SHRINK, GROW = 0.35, 2.5  # not each other's inverse, so that radii cannot cycle
    POOR = 0.1  # an accepted step below this ratio still halves the region

    def after_rejection(self, radius: float, length: float) -> float:
        return self.SHRINK * min(radius, length)

    def after_acceptance(self, radius: float, length: float, ratio: float) -> float:
        if ratio >= GOOD:
            return max(radius, self.GROW * length)
        return radius / 2 if ratio < self.POOR else radius


class UnchangedRule:
    """For a method whose steps keep the radius themselves."""

    def after_rejection(self, radius: float, length: float) -> float:
        return radius

    def after_acceptance(self, radius: float, length: float, ratio: float) -> float:
        return radius
