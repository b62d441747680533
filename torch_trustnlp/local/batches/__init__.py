"""The problem as mini-batches show it: running estimates of its gradient, its metric and its rows."""
