"""Meshes that the tests make, and writers for the formats that dgnn reads."""

import numpy as np

from dgnn import Basis, Mesh
from dgnn.mesh.assemble import Cells, assemble
from dgnn.mesh.faces import face_corners, turned_nodes


def box_cells(elements, order=1, bend=None, seed=0, bounds=None):
    """A box's elements, shuffled and turned in every way. Also gives the box's element and the symmetry of each."""
    dim, random = len(elements), np.random.default_rng(seed)
    box = Mesh(elements, bounds or [[0, 0.5 * count] for count in elements])
    origin = random.permutation(box.size)
    symmetry = random.permutation(np.arange(box.size) % len(turned_nodes(2, dim)))
    lattice = np.rint((box.points(np.array([-1.0, 1.0])).T - np.min(box.bounds, axis=1)) / box.spacing).T.astype(int)
    corners = 1 + np.ravel_multi_index(tuple(lattice), np.add(elements, 1)).reshape(box.size, -1)
    groups = {name: face_corners(corners, dim)[slots] for name, slots in box.face_table().groups.items()}
    x = box.points(Basis(order).nodes).reshape(dim, box.size, -1)
    x = x[:, origin[:, None], turned_nodes(order + 1, dim)[symmetry]].reshape(dim, box.size, *[order + 1] * dim)
    corners = corners[origin[:, None], turned_nodes(2, dim)[symmetry]]
    return box, Cells(bend(x) if bend else x, corners, np.arange(box.size) + 1, groups)


def jumbled(elements, **options):
    box, cells = box_cells(elements, **options)
    return box, assemble("The mesh", cells)


def wavy(x):
    """Curves every face."""
    return x + 0.04 * np.sin(2.5 * np.roll(x, 1, axis=0) + x.sum(axis=0))


def node_map(source, target):
    """For each node of `target`, the flat index of the same node of the same element in `source`."""
    from scipy.spatial import KDTree

    def nudged(x):
        flat = x.reshape(*x.shape[:2], -1)
        return (0.9 * flat + 0.1 * flat.mean(axis=-1, keepdims=True)).reshape(len(x), -1).T

    return KDTree(nudged(source)).query(nudged(target))[1].reshape(target.shape[1:])
