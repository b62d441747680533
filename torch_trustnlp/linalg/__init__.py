"""Ball-constrained solves and curvature models. Nothing here knows of closures or multipliers."""
