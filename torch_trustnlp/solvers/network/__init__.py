"""Composite steps from products alone, for networks on a full batch."""
