"""The lists in the README and the manual name everything that the package has."""

import re
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, minimize

import lmec_scipy
from lmec_scipy import Status, fit, lmec
from lmec_scipy._run.options import Options

ROOT = Path(__file__).parents[1]


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def first_column(text):
    """The literals in the first cell of each row of the list tables."""
    cells = re.findall(r"^   \* - (.*?)^     - ", text, re.MULTILINE | re.DOTALL)
    return set(re.findall(r"``(.+?)``", " ".join(cells)))


def nearest_point(bounds=None, **options):
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: 2 * x)
    arguments = {"constraints": circle, "bounds": bounds, "options": options}
    return minimize(lambda x: x - [3, 4], [0, 2], method=lmec, **arguments)


def test_the_readme_links_to_every_page():
    pages = {path.stem for path in (ROOT / "docs").glob("*.rst")} - {"index"}
    assert set(re.findall(r"<docs/(\w+)\.rst>", read("README.rst"))) == pages


def test_every_extra_is_explained():
    extras = read("pyproject.toml").split("[project.optional-dependencies]")[1].split("\n\n")[0]
    listed = re.findall(r"^``(\w+)`` +\w", read("docs/getting_started.rst"), re.MULTILINE)
    assert set(re.findall(r"^(\w+) = ", extras, re.MULTILINE)) <= set(listed)


def test_the_reference_has_every_public_name():
    documented = re.findall(r"^\.\. auto\w+:: lmec_scipy\.(\w+)", read("docs/reference.rst"), re.M)
    assert set(documented) == set(lmec_scipy.__all__)


def test_the_reference_has_every_option_status_and_field():
    names = {field.name for field in fields(Options)} | set(Status.__members__)
    names |= set(nearest_point(starts=2, check_conditions=True))
    names |= set(fit(lambda t, slope: slope * t, [1, 2, 3], [2.1, 3.9, 6.0], [1]))
    assert names <= first_column(read("docs/reference.rst"))


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_the_keys_of_the_conditions_are_as_listed(preset):
    rows = re.findall(r"\* - (``.*?)\n     - (\w+)", read("docs/properties.rst"), re.DOTALL)
    cells = [cell for cell, presets in rows if presets in ("Both", preset.title())]
    bounds = [(-1, 1), (0, np.inf)] if preset == "default" else None
    result = nearest_point(bounds, preset=preset, check_conditions=True)
    assert set(result.conditions) == set(re.findall(r'"(.+?)"', " ".join(cells)))
