"""One folder for each solver, the interface that the loop calls, and the choice among them."""
