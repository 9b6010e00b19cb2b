"""The methods by name."""

import dataclasses
import importlib
from collections.abc import Mapping
from typing import Any

from pfail.common.errors import InputError, brief, one_of, suggest
from pfail.common.plugins import Registry
from pfail.core.estimator import Estimator
from pfail.estimators.adaptive.method import Adaptive

METHODS = {
    "adaptive": "pfail.estimators.adaptive.method:Adaptive",
    "mc": "pfail.estimators.monte_carlo:MonteCarlo",
    "is": "pfail.estimators.importance:ImportanceSampling",
    "smc": "pfail.estimators.separable:SMC",
    "impsmc": "pfail.estimators.separable:ImpSMC",
    "form": "pfail.estimators.form:FORM",
    "sorm": "pfail.estimators.sorm:SORM",
    "subset": "pfail.estimators.subset:Subset",
    "line": "pfail.estimators.line:LineSampling",
    "sis": "pfail.estimators.sis:SIS",
}


def method_class(name: str) -> Any:
    """Those of `METHODS` load by themselves, which is quicker."""
    if name.lower() not in METHODS:
        registry = Registry("methods")
        one_of("method", name.lower(), [*METHODS, *registry.names])
        return registry.load(name.lower(), Estimator)
    module, _, attribute = METHODS[name.lower()].partition(":")
    return getattr(importlib.import_module(module), attribute)


def setting_names(method: Any) -> list[str]:
    return [setting.name for setting in dataclasses.fields(method_class(method) if isinstance(method, str) else method)]


def as_method(method: Any, settings: Mapping[str, Any] | None = None) -> Estimator:
    """A method given by name or as a value, with some settings changed."""
    if isinstance(method, str):
        method = method_class(method)()
    if not isinstance(method, Estimator):
        raise InputError(f"method must be a name such as 'mc' or a value such as pf.MonteCarlo(), not {brief(method)}.")
    for key in settings or {}:
        if key not in setting_names(method):
            raise InputError(
                f"The method '{method.name}' has no setting '{key}'. {suggest(key, setting_names(method))}"
            )
    return dataclasses.replace(method, **settings) if settings else method  # type: ignore[type-var]


def as_adaptive(method: Any, question: str) -> Adaptive:
    chosen = as_method(method)
    if not isinstance(chosen, Adaptive):
        raise InputError(f"{question} needs the method 'adaptive', not '{chosen.name}'. Leave it out.")
    return chosen
