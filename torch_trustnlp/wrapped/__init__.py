"""The mini-batch multipliers around another optimizer, in loops that may own the backward pass."""
