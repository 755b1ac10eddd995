"""What depends on what in a model of Cobaya's."""

from typing import Any


def needs_of_components(model: Any) -> dict[Any, set[Any]]:
    """For each theory and likelihood, the others whose results it reads."""
    return model._dependencies


def sources_of_parameters(model: Any) -> dict[str, set[str]]:
    """For each parameter that is a function, all those that it depends on."""
    parameters = model.parameterization
    return parameters.input_dependencies | parameters._derived_dependencies
