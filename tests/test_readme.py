"""The README's report is a literal block, since a doctest cannot show blank lines."""

import doctest
import textwrap
from pathlib import Path


def test_the_report_in_the_readme_is_that_of_its_fit():
    text, names = (Path(__file__).parents[1] / "README.rst").read_text(encoding="utf-8"), {}
    for example in doctest.DocTestParser().get_examples(text):
        if doctest.SKIP not in example.options:
            exec(example.source, names)
    assert textwrap.indent(str(names["result"]), "   ") in text
