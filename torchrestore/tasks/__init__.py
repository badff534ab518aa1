"""Task layers: short compositions of the core, with defaults for real photographs."""
