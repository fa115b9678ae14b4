"""The built-in objectives: each is one dataclass, in a module that bears its name.

The dataclass's fields are the objective's keys in a problem file.
"""

import dataclasses
import importlib
import pkgutil
from functools import cache
from typing import TYPE_CHECKING, Any, get_type_hints

from pydantic import Field, create_model

from gradnet_core._errors import InputError, suggestion
from gradnet_core._validation import Settings

if TYPE_CHECKING:
    from gradnet_core._objective import Objective


class _Keys(Settings):
    section = "objective"


def objective_names() -> list[str]:
    """The names of the built-in objectives."""
    return sorted(module.name for module in pkgutil.iter_modules(__path__) if module.name[0] != "_")


def objective(name: str, /, **keys: Any) -> "Objective":
    """The built-in objective of this name, such as `objective("logic_gate", gate="xor")`."""
    built: Objective = _objective_class(name)(**dict(objective_keys(name)(**keys)))
    return built


@cache
def objective_keys(name: str) -> type[Settings]:
    """The model that validates an objective's keys."""
    cls = _objective_class(name)
    hints = get_type_hints(cls, include_extras=True)
    fields: dict[str, Any] = {
        field.name: (hints[field.name], _default(field))
        for field in dataclasses.fields(cls)
        if field.init
    }
    return create_model(cls.__name__, __base__=_Keys, **fields)


def _default(field: dataclasses.Field[Any]) -> Any:
    if field.default_factory is not dataclasses.MISSING:
        return Field(default_factory=field.default_factory)
    return ... if field.default is dataclasses.MISSING else field.default


def _objective_class(name: str) -> Any:
    if name not in objective_names():
        raise InputError(
            f"no objective is called {name!r}. {suggestion(name, objective_names())}",
            "objective.name",
        )
    module = importlib.import_module(f"{__name__}.{name}")
    return next(
        c for c in vars(module).values() if isinstance(c, type) and vars(c).get("name") == name
    )
