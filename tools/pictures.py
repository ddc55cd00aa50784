"""Rebuilds the pictures of the gallery and the tutorial. Usage: tools/pictures.py [name ...]

A name is that of a demo, or "tutorial". Each script runs in full on 2 ranks, in an empty folder.
What it prints holds the figures of its page.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]
#: A palette of this size keeps a picture to some tens of kB.
COLOURS = 256
DEMOS = str(ROOT / "demos")


def source(name):
    """The script, and the folder of its pictures."""
    if name == "tutorial":
        page = (ROOT / "docs" / "tutorial.md").read_text()
        return "\n".join(re.findall(r"(?s)```python\n(.*?)```", page)), ROOT / "docs"
    return (ROOT / "demos" / f"{name}.py").read_text(), ROOT / "docs" / "gallery"


def rebuild(name):
    script, target = source(name)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, f"{name}.py").write_text(script)
        mpirun = Path(sys.executable).with_name("mpirun")
        command = [mpirun, "-n", "2", sys.executable, "-m", "mpi4py", f"{name}.py"]
        subprocess.run(command, cwd=folder, check=True, env=os.environ | {"PYTHONPATH": DEMOS})
        for path in Path(folder).rglob("*.png"):
            picture = Image.open(path).convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
            picture.save(target / path.name, optimize=True)


if __name__ == "__main__":
    demos = sorted(path.stem for path in (ROOT / "demos").glob("*.py"))
    for name in sys.argv[1:] or [*demos, "tutorial"]:
        print(f"== {name}", flush=True)
        rebuild(name)
