"""Geometry processing on triangle meshes: ``(n, 3)`` vertices and ``(m, 3)`` faces."""
