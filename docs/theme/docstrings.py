"""Teach the API reference about jaxglob's docstrings and its classes of options."""

from typing import Any

import griffe

OPTION_BASES = {"Options", "Method", "LocalSolver"}


class Jaxglob(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Only a section named in the plural is drawn as code."""
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        """`**unknown` is there only to suggest a spelling."""
        if "unknown" in func.parameters:
            del func.parameters["unknown"]

    def on_module_members(self, *, mod: griffe.Module, **_: Any) -> None:
        """`minimize` comes first, and then the other functions."""
        if mod.exports:
            mod.exports.sort(key=lambda name: (name != "minimize", not str(name).islower()))

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """Show the options as keyword arguments, and hide the functions that only the engine calls."""
        if not OPTION_BASES & set(map(str, cls.bases)):
            return
        fields = [field for field in cls.attributes.values() if field.annotation]
        parameters = griffe.Parameters(griffe.Parameter("self"), *map(_parameter, fields))
        cls.members.clear()
        cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        """A class with a base of its own takes that one's options, once the whole package is loaded."""
        for base in cls.resolved_bases:
            if OPTION_BASES & set(map(str, base.bases)) and base.name not in OPTION_BASES:
                cls.members.clear()
                cls.set_member(
                    "__init__", griffe.Function("__init__", parameters=base["__init__"].parameters)
                )


def _parameter(field: griffe.Attribute) -> griffe.Parameter:
    keywords = {
        each.name: each.value for each in getattr(field.value, "arguments", ()) if hasattr(each, "value")
    }
    kinds = griffe.ParameterKind
    kind = kinds.positional_or_keyword if str(keywords.get("kw_only")) == "False" else kinds.keyword_only
    default = keywords.get("default") if keywords else field.value
    return griffe.Parameter(field.name, annotation=field.annotation, kind=kind, default=default)
