"""Everything public has a NumPy docstring that lists exactly its parameters."""

import inspect
from functools import cached_property

import pytest
from helpers import QUIET, SIMULATED, WEIBULL, eyes_fit, simulate
from numpydoc.docscrape import NumpyDocString

import bayesfrail as bf

EXPORTED = {name: getattr(bf, name) for name in bf.__all__ if name != "ops"}
EXPORTED |= {f"ops.{name}": getattr(bf.ops, name) for name in bf.ops.__all__}

# Functions and methods return these, so users never call their constructors.
RESULTS = {
    "BayesFit": lambda: bf.BayesFit,
    "MLFit": lambda: bf.MLFit,
    "lifetime": lambda: type(WEIBULL),
    "frailty law": lambda: type(bf.frailty_law("gamma", 1)),
    "Kaplan-Meier curve": lambda: type(bf.kaplan_meier("Surv(time, status) ~ 1", simulate())),
    "Nelson-Aalen curve": lambda: type(bf.nelson_aalen("Surv(time, status) ~ 1", simulate())),
    "log-rank test": lambda: type(bf.logrank("Surv(time, status) ~ rep", simulate())),
    "test of a fit": lambda: type(eyes_fit("weibull").frailty_test()),
    "ROC curve": lambda: type(eyes_fit("weibull").roc(30)),
    "bootstrap": lambda: type(eyes_fit("weibull").bootstrap(2, **QUIET)),
    "study": lambda: type(bf.simfrail(2, {"n_clusters": 50, "theta": 1, "baseline": WEIBULL}, **QUIET)),
    "calibration": lambda: type(bf.sbc(SIMULATED, simulate(60), simulations=2, target_accept=0.99, **QUIET)),
}
CLASSES = [name for name, value in EXPORTED.items() if inspect.isclass(value) and name not in RESULTS]
FUNCTIONS = [name for name, value in EXPORTED.items() if not inspect.isclass(value)]


def is_ours(thing):
    return thing.__module__.startswith("bayesfrail")


def parameters_of(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def parse(docstring):
    return NumpyDocString(inspect.cleandoc(docstring))


def documented_parameters(docstring):
    """Each name with its description. One entry may hold several names."""
    sections = parse(docstring)
    entries = sections["Parameters"] + sections["Other Parameters"]
    return {name.strip(" *\\"): entry.desc for entry in entries for name in entry.name.split(",")}


def fault(docstring, parameters=None):
    """What is wrong with a docstring, if anything. Its parameters are checked if they are given."""
    if not docstring or not any(parse(docstring)["Summary"]):
        return "has no docstring, or no summary"
    if parameters is None:
        return None
    documented = documented_parameters(docstring)
    if set(documented) != set(parameters):
        return f"lists the parameters {list(documented)}, but takes {parameters}"
    unexplained = [name for name, description in documented.items() if not description]
    if unexplained:
        return f"does not explain {unexplained}"
    return None


def faults_of_class(cls):
    """Of its own docstring, and those of the public methods and properties that are not another library's."""
    faults = {cls.__name__: fault(cls.__doc__)}
    for name in dir(cls):
        owner = next(base for base in cls.__mro__ if name in vars(base))
        if name.startswith("_") or not is_ours(owner):
            continue
        member = getattr(cls, name)
        if isinstance(member, property | cached_property):
            faults[f"{owner.__name__}.{name}"] = fault(inspect.getdoc(member), [])
        elif inspect.isroutine(member) and is_ours(member):
            faults[f"{owner.__name__}.{name}"] = fault(inspect.getdoc(member), parameters_of(member))
    return faults


def report(faults):
    lines = [f"{name} {found}" for name, found in faults.items() if found]
    if lines:
        pytest.fail("\n".join(lines), pytrace=False)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_documented(name):
    function = EXPORTED[name]
    report({name: fault(function.__doc__, parameters_of(function))})


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_is_documented(name):
    report(faults_of_class(EXPORTED[name]))


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning")  # only the result's type is wanted
def test_a_result_is_documented(name):
    report(faults_of_class(RESULTS[name]()))


@pytest.mark.parametrize("name", [name for name in CLASSES if hasattr(EXPORTED[name], "dist")])
def test_a_distribution_lists_the_arguments_that_it_names(name):
    """It may list more, since PyMC's constructors pass keywords on."""
    cls = EXPORTED[name]
    named = {
        parameter.name
        for constructor in (cls.__new__, cls.dist)
        if is_ours(constructor)
        for parameter in inspect.signature(constructor).parameters.values()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }
    assert named - {"cls"} <= set(documented_parameters(cls.__doc__))
