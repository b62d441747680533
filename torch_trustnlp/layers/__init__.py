"""Many programs at once, as a differentiable layer."""
