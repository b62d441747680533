"""`argmin`: many programs at once, as a differentiable layer."""
