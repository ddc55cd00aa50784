"""Rebuilds the gallery's pictures. Usage: tools/pictures.py [demo ...]

Each demo runs in full on 2 ranks, as a copy alone in an empty folder. What it prints holds the
figures of its page.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]
#: A palette of this size keeps a picture to some tens of kB.
COLOURS = 256


def rebuild(demo):
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(ROOT / "demos" / f"{demo}.py", folder)
        mpirun = Path(sys.executable).with_name("mpirun")
        command = [mpirun, "-n", "2", sys.executable, "-m", "mpi4py", f"{demo}.py"]
        subprocess.run(command, cwd=folder, check=True)
        for path in Path(folder).glob("results/*.png"):
            picture = Image.open(path).convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
            picture.save(ROOT / "docs" / "gallery" / path.name, optimize=True)


if __name__ == "__main__":
    for demo in sys.argv[1:] or sorted(path.stem for path in (ROOT / "demos").glob("*.py")):
        print(f"== {demo}", flush=True)
        rebuild(demo)
