"""A Griffe extension that fits the package's docstrings and classes to the reference."""

import re
from typing import Any

import griffe

# Arguments may share a line, as in ``lower, upper: …``.
_SHARED = re.compile(r"^    (\w+(?:,\s+\w+)+): (.*(?:\n        .*)*)", re.MULTILINE)
_ARRAY_LIKE = re.compile(r"(?:jax\.)?Array, (?:numpy\.)?ndarray, .*?complex")


def _each(found: re.Match) -> str:
    return "\n".join(f"    {name}: {found[2]}" for name in re.findall(r"\w+", found[1]))


class Tidy(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **unused: Any) -> None:
        if obj.docstring:
            text = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")  # shown as code
            obj.docstring.value = _SHARED.sub(_each, text)

    def on_function_instance(self, *, func: griffe.Function, **unused: Any) -> None:
        for parameter in func.parameters:
            if _ARRAY_LIKE.search(spelt := str(parameter.annotation)):
                parameter.annotation = _ARRAY_LIKE.sub("ArrayLike", spelt)

    def on_class_members(self, *, cls: griffe.Class, **unused: Any) -> None:
        for name in [name for name in cls.attributes if name.startswith("__")]:
            cls.members.pop(name, None)
