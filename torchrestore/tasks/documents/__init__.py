"""Multispectral document restoration and text lines."""
