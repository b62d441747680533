"""Algorithm 2.1 of El-Alem and El-Sobky, as printed."""
