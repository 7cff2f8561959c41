"""Run the examples that doctest overlooks, because their owners are pickled under other names."""

import doctest

import pytest

from lmec_scipy import _stored


@pytest.mark.parametrize("owner", _stored.PUBLIC + _stored.PRIVATE, ids=lambda each: each.__name__)
def test_examples_of_renamed_objects(owner):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    owner = owner if isinstance(owner, type) or hasattr(owner, "__code__") else type(owner)
    for examples in doctest.DocTestFinder().find(owner, module=False, globs={}):
        runner.run(examples)
    assert runner.failures == 0
