"""Gradient-domain editing and colorization."""
