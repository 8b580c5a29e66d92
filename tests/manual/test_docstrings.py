"""Every public function, class and method has an example, which prints what it shows."""

import doctest
import inspect

import pytest

import torchsa as sa


def public_objects():
    for module in (sa, sa.functions):
        for name in module.__all__:
            found = getattr(module, name)
            if callable(found):
                yield name, found
            if inspect.isclass(found):
                for member, method in inspect.getmembers(found, inspect.isroutine):
                    if not member.startswith("_"):
                        yield f"{name}.{member}", method


# An inherited method is tested once.
DOCSTRINGS = {found: name for name, found in public_objects()}


@pytest.mark.parametrize("found", DOCSTRINGS, ids=DOCSTRINGS.values())
def test_a_docstring_has_an_example_that_runs(found):
    text = inspect.cleandoc(found.__doc__ or "")
    examples = doctest.DocTestParser().get_doctest(text, {}, DOCSTRINGS[found], None, None)
    assert "\nExamples:\n" in text
    outcome = doctest.DocTestRunner(verbose=False).run(examples)
    assert outcome.attempted > 0
    assert outcome.failed == 0
