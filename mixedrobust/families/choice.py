"""What laws and correlation structures share: public arguments, and private estimates once fitted."""

from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True, repr=False)
class Choice:
    def __repr__(self) -> str:
        shown = [f"{name}={value!r}" for name, value in self._arguments().items()]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _arguments(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if not f.name.startswith("_")}
