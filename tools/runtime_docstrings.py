"""An extension for Griffe, which reads the source for the manual's API pages.

Some functions get their signatures and parts of their docstrings from decorators, which reading the source cannot see.
So both are taken from the imported function, and the manual shows what help() does.
"""

import inspect
from typing import Any

import griffe

_KINDS = {
    inspect.Parameter.POSITIONAL_ONLY: griffe.ParameterKind.positional_only,
    inspect.Parameter.POSITIONAL_OR_KEYWORD: griffe.ParameterKind.positional_or_keyword,
    inspect.Parameter.VAR_POSITIONAL: griffe.ParameterKind.var_positional,
    inspect.Parameter.KEYWORD_ONLY: griffe.ParameterKind.keyword_only,
    inspect.Parameter.VAR_KEYWORD: griffe.ParameterKind.var_keyword,
}


def _parameters(function: Any) -> griffe.Parameters:
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        default = None if parameter.default is parameter.empty else repr(parameter.default)
        parameters.append(griffe.Parameter(parameter.name, kind=_KINDS[parameter.kind], default=default))
    return griffe.Parameters(*parameters)


class RuntimeDocstrings(griffe.Extension):
    """Give each decorated function the signature and the docstring that it has once imported."""

    def on_function_instance(self, *, func: griffe.Function, agent: Any, **_: Any) -> None:
        is_private = func.name.startswith("_") and func.name != "__init__"
        is_local = func.parent is not None and func.parent.is_function
        if is_private or is_local or not func.decorators or func.path.startswith("fasthaz._cli"):
            return
        function = griffe.dynamic_import(func.path)
        if not callable(function):
            return
        func.parameters = _parameters(getattr(function, "__func__", function))
        if function.__doc__:
            func.docstring = griffe.Docstring(
                function.__doc__, parent=func, parser=agent.docstring_parser, parser_options=agent.docstring_options
            )
