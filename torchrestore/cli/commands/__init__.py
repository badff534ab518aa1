"""One module per family of commands, each with ``register(commands)``.

They import the library inside their functions, so that ``--help`` answers at once.
"""
