"""Steps on mini-batches, from running estimates of the gradient and of the rows."""
