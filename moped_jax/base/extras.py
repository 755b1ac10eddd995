"""Libraries that an extra installs, which are imported on use."""

import importlib
from types import ModuleType


def library(module: str, purpose: str, extra: str | None = None) -> ModuleType:
    """``extra`` is its name in pyproject.toml, where that is not the package's."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        raise ModuleNotFoundError(
            f'{purpose} needs {package}. Install it with pip install ".[{extra or package}]" in '
            f"the folder of moped-jax, or with pip install {package}.",
            name=package,
        ) from error
