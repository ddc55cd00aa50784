"""PFHub benchmark 1a (NIST): spinodal decomposition on the periodic square [0, 200]^2.

The model and the report are those of pfhub.py, which must lie beside this script.
"""

from mpi4py import MPI

import numpy as np
import pfhub
from dolfinx import fem, mesh
from pfhub import SIDE

import ebm_dolfinx as ebm

# H in two results uploaded to PFHub (usnistgov/pfhub), by MEMPHIS and by MOOSE.
UPLOADS = {
    20: (209.2, 215.6),
    50: (164.8, 171.7),
    100: (135.2, 140.6),
    200: (116.6, 123.6),
    500: (97.9, 102.3),
    1000: (82.0, 83.0),
}


def initial(points):
    """The benchmark's initial condition, which is not periodic. The seam takes the values at 0."""
    return pfhub.initial(np.where(np.isclose(points[:2], SIDE), 0, points[:2]))


def run(n=48, end=1000):
    corners, shape = [[0, 0], [SIDE, SIDE]], mesh.CellType.quadrilateral
    square = mesh.create_rectangle(MPI.COMM_WORLD, corners, [n, n], shape)
    torus = ebm.periodic_mesh(square, [[SIDE, 0], [0, SIDE]])
    V = fem.functionspace(torus, ("Lagrange", 2))
    return pfhub.decompose(*pfhub.cahn_hilliard(V, initial), end)


if __name__ == "__main__":
    pfhub.report("pfhub_periodic", *run(), UPLOADS, periods=2)
