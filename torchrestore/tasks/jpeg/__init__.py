"""Contrast enhancement of JPEG photographs."""
