"""Sequential quadratic programming with exact derivatives, for small and for sparse problems."""
