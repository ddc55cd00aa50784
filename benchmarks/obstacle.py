"""The time of Cahn-Hilliard with a double obstacle, against the quartic well on the same mesh.

Usage: python benchmarks/obstacle.py [cells along a side]
"""

import sys
from pathlib import Path

from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))
import double_obstacle

if __name__ == "__main__":
    n, seconds = int(sys.argv[1]) if len(sys.argv) > 1 else 64, {}
    # The first round compiles the kernels.
    for obstacle in False, True, False, True:
        stats = double_obstacle.run(n, obstacle=obstacle)[0].stats
        seconds[obstacle] = sum(stats["seconds"].values())
    if MPI.COMM_WORLD.rank == 0:
        print(f"quartic {seconds[False]:.2f} s, obstacle {seconds[True]:.2f} s")
        print(f"ratio {seconds[True] / seconds[False]:.2f}")
