"""Special functions, accurate in the tails and in forms that vectorise."""
