"""The problem as a function of a flat vector: parameters, points, derivatives and their structure."""
