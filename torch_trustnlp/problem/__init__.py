"""Torch in, flat problem out: parameters, closure outputs, derivatives and ranks."""
