"""Living with users' code: what it returns, its side effects, its graph, its errors and its ranks."""
