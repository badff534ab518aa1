"""Blur removal."""
