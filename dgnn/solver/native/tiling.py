"""The tables of cpp/tiling.h, for a mesh whose elements are in the kernel's order."""

import hashlib

import numpy as np
from jaxtyping import Int

from dgnn.mesh.faces import FaceTable
from dgnn.mesh.partition import shares_within

WHOLE = 2**30
"""The unit of a share."""


def tiling_tables(table: FaceTable, lanes: int, wakings: Int[np.ndarray, " block"]) -> list[np.ndarray]:
    """Each block's place among those that wake with it, and the blocks beside it, as compressed rows. Then a digest.

    A thread takes a range of those places. With local steps it so has its share of the work in every stage.
    """
    blocks, own = len(wakings), np.arange(table.elements)[:, None] // lanes
    block, neighbour = np.divmod(np.unique(own * blocks + table.neighbours() // lanes), blocks)
    differ = block != neighbour
    starts = np.searchsorted(block[differ], np.arange(blocks + 1))
    tables = [(WHOLE * shares_within(wakings)).astype(int), starts, neighbour[differ]]
    digest = hashlib.blake2b(np.concatenate([[blocks], *tables]).tobytes(), digest_size=8).digest()
    return [*tables, np.frombuffer(digest, np.int32)]
