"""Haze by day, at night, with near-infrared and under water."""
