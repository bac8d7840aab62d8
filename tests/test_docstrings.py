"""Every public parameter and field is in its docstring, and the examples for arrays and operators run."""

import dataclasses
import doctest
import inspect
import re
from functools import cached_property

import pytest

import stpeb

# Users receive these and never build them, so they have Attributes where other classes have Parameters.
RECORDS = {"BidsResult", "FTest", "PebFit", "RemlFit", "Result", "TTest", "TwoLevelFit", "VoxelwiseFit"}
PROPERTIES = (property, cached_property)


def own_members(cls):
    """What stpeb defines on a class, without what it inherits from other libraries."""
    bases = [base for base in reversed(cls.__mro__) if base.__module__.split(".")[0] == "stpeb"]
    return {name: getattr(cls, name, None) for base in bases for name in vars(base)}


def public_objects():
    """Functions, classes, methods and properties, by their dotted names."""
    for module in (stpeb, stpeb.stats, stpeb.operators):
        for name in module.__all__:
            item = getattr(module, name)
            if callable(item):
                yield f"{module.__name__}.{name}", item
            for attribute, member in own_members(item).items() if inspect.isclass(item) else ():
                if not attribute.startswith("_") and (inspect.isroutine(member) or isinstance(member, PROPERTIES)):
                    yield f"{module.__name__}.{name}.{attribute}", member


PUBLIC = dict(public_objects())
# The examples of the workflows need images on disk.
EXAMPLES = [
    name
    for name, item in PUBLIC.items()
    if ">>>" in (item.__doc__ or "") and not getattr(item, "__module__", "").startswith("stpeb.workflows")
]


def parameters(function):
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    found = inspect.signature(function).parameters.values()
    return [stars.get(parameter.kind, "") + parameter.name for parameter in found if parameter.name != "self"]


def entries(item, heading):
    """Each name in a numpydoc section, and whether an indented description follows it."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.cleandoc(item.__doc__ or ""), flags=re.MULTILINE)
    section = dict(zip(parts[::2], parts[1::2], strict=True)).get(heading, "")
    lines = re.findall(r"^(\S.*)(\n +\S)?", section, re.MULTILINE)
    return [(name.strip(), bool(description)) for names, description in lines for name in names.split(",")]


def section_faults(item, heading, required, optional=()):
    found = entries(item, heading)
    names = [name for name, _ in found]
    return [
        *(f"{name} is missing from {heading}" for name in required if name not in names),
        *(f"{name} is in {heading} but does not exist" for name in names if name not in [*required, *optional]),
        *(f"{name} has no description" for name, described in found if not described),
    ]


def faults(item):
    if not item.__doc__:
        return ["there is no docstring"]
    if isinstance(item, PROPERTIES):
        return []
    if not inspect.isclass(item):
        return section_faults(item, "Parameters", parameters(item))
    members = own_members(item)
    if item.__name__ in RECORDS:
        fields = [field.name for field in dataclasses.fields(item) if not field.name.startswith("_")]
        properties = [name for name, member in members.items() if isinstance(member, PROPERTIES)]
        return section_faults(item, "Attributes", fields, optional=properties)
    return section_faults(item, "Parameters", parameters(item) if "__init__" in members else [])


@pytest.mark.parametrize("name", PUBLIC)
def test_everything_public_is_documented(name):
    assert faults(PUBLIC[name]) == []


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_examples_run(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    assert outcome.attempted and not outcome.failed


def test_the_search_finds_every_kind_of_name():
    expected = {"stpeb.fit", "stpeb.Result.save", "stpeb.stats.LeastSquares.t", "stpeb.operators.Grid.size"}
    assert expected <= set(PUBLIC)
    assert "stpeb.operators.Kronecker.matvec" not in PUBLIC  # SciPy's


def test_the_checker_finds_faults():
    def smooth(image, mask, fwhm_mm, order, **keywords):
        """Smooth an image by fwhm_mm.

        Parameters
        ----------
        image, mask
            These are documented, unlike fwhm_mm.
        order
        sigma
            There is no such parameter.

        Returns
        -------
        fwhm_mm
            Another section does not count.
        """

    assert faults(smooth) == [
        "fwhm_mm is missing from Parameters",
        "**keywords is missing from Parameters",
        "sigma is in Parameters but does not exist",
        "order has no description",
    ]
