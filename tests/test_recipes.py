"""The recipes of docs/architecture.md that change the package. The others run with the manual."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

import qutip_olc as olc

USE = """
import warnings
import pytest
import qutip_olc as olc

warnings.simplefilter("ignore")
atoms, sequence = olc.Ensemble(olc.NTSC, 5, seed=1), olc.ramsey(0.1, first_area=1.0)
new = olc.density_shift(atoms, sequence, method="two_sectors", n_samples=32)
old = olc.density_shift(atoms, sequence, truncation=1, n_samples=32)
assert (new.shift, new.method_error) == (old.shift, old.method_error)
new.save("method.json")
assert "two_sectors" in repr(olc.load("method.json")) and "two_sectors" in olc.spectrum.__doc__

crowded = olc.Ensemble(olc.JILA, 2000, seed=1)
brief = olc.ramsey(1e-4, first_area=1.0, pulses="ideal")
given = {"method": "collective", "options": {"method_error": False}}
with pytest.warns(olc.ApproximationWarning, match="trap frequency"):
    olc.density_shift(crowded, brief, **given)
warnings.simplefilter("error")
given["options"]["check_model"] = False
olc.density_shift(crowded, brief, **given).save("option.json")
assert olc.load("option.json").shift and "check_model" in olc.density_shift.__doc__
"""


def changes():
    """Yield each file of the recipes' diffs, with a text in it and what replaces that."""
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    diffs = "".join(re.findall(r"```diff\n(.*?)```", page, re.DOTALL))
    for part in re.split(r"^--- ", diffs, flags=re.MULTILINE)[1:]:
        name, _, hunks = part.partition("\n")
        for old, new in re.findall(r"^-(.*)\n((?:\+.*\n)+)", hunks, re.MULTILINE):
            yield name, old, "\n".join(line[1:] for line in new.splitlines())


@pytest.mark.slow
def test_a_new_method_and_a_new_option(tmp_path):
    shutil.copytree(Path(olc.__file__).parent, tmp_path / "qutip_olc")
    for name, old, new in changes():
        source = (tmp_path / name).read_text(encoding="utf-8")
        assert source.count(old) == 1, old
        (tmp_path / name).write_text(source.replace(old, new), encoding="utf-8")
    subprocess.run([sys.executable, "-c", USE], cwd=tmp_path, check=True)


def test_a_file_with_an_unknown_class_says_what_to_do(tmp_path):
    result = olc.spectrum(olc.Ensemble(olc.NTSC, 1, seed=1), olc.rabi(5), [0.0], n_samples=32)
    result.save(tmp_path / "line.json")
    from qutip_olc.storage._files import read_document, write_document

    body = read_document(tmp_path / "line.json", "result", 99)
    body["sequence"] = {"type": "user:Wiggle"}
    write_document(tmp_path / "line.json", "result", 3, body)
    with pytest.raises(ValueError, match=r"Wiggle.*define or import"):
        olc.load(tmp_path / "line.json")
