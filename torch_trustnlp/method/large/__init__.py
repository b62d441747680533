"""Steps for large problems: products only, with every vector on the parameters' device."""
