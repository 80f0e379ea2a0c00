"""Users' fields on uniform periodic grids.

One reader per format turns a file into named arrays (`formats` picks it). `grid` then settles what they mean:
which arrays are the fields (`fields`), what their axes are (`axes`), and where their points lie (`lines`).
"""

from dgnn.storage.grids.formats import is_store
from dgnn.storage.grids.frame import Frame
from dgnn.storage.grids.grid import Grid, open_grid
from dgnn.storage.grids.options import InputOptions

__all__ = ["Frame", "Grid", "InputOptions", "is_store", "open_grid"]
