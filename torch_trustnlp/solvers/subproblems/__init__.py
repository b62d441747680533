"""The normal and tangential subproblems with stored matrices: dense in a ball, or factored in a box."""
