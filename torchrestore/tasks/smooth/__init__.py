"""Edge-preserving smoothing."""
