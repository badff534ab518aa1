"""Splitting an image into layers: reflections, reflectance and shading."""
