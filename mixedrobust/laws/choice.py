"""What laws and correlation structures share: public arguments, and private estimates once fitted."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

from mixedrobust.errors import ModelError


class NotFittedError(ModelError, AttributeError):
    """An estimate was asked of an object that only describes a choice."""


@dataclass(frozen=True, repr=False)
class Choice:
    """An argument whose field has `repr=False` is shown only when it is not at its default."""

    def __repr__(self) -> str:
        quiet = {f.name for f in fields(self) if not f.repr and getattr(self, f.name) == f.default}
        shown = [f"{name}={value!r}" for name, value in self._arguments().items() if name not in quiet]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _arguments(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if not f.name.startswith("_")}

    def _with(self, **changes: Any) -> Self:
        """The choice with those of the changes that it has arguments for."""
        return replace(self, **{name: changes[name] for name in changes.keys() & self._arguments()})
