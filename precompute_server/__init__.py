"""The ground station: the `ground-station` program, and `build_table`.

Only the names in `__all__` are public. Every module that starts with an underscore is internal and may change.
"""

from precompute_server._model.api import build_table

__all__ = ["build_table"]
