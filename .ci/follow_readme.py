"""Run the README's commands and its example in their order, as a new user would."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
readme = (ROOT / "README.md").read_text(encoding="utf-8")

for language, code in re.findall(r"^```(sh|python)\n(.*?)^```", readme, re.MULTILINE | re.DOTALL):
    print(code, flush=True)
    if language == "sh":
        subprocess.run(["bash", "-e", "-c", code], cwd=ROOT, check=True)
        continue
    # Outside the clone, the example runs the installed package and not the source.
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
