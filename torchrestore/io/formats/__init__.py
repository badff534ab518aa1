"""One module per file format. ``decode`` yields a file's frames, and ``encode`` writes frames.

Each imports its codec when it is first needed.
"""
