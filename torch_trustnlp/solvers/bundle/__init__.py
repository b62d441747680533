"""A proximal bundle method, for minima on kinks."""
