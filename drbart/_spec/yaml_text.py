"""Model files: plain YAML mappings, in which nothing is evaluated and no key is repeated."""

from typing import Any

import yaml

from drbart._errors import InputError
from drbart._files import PathLike, existing_file

FORMAT_VERSION = 1
"""Of model files. A file that states none is in the first."""

_MAX_BYTES = 2**21


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"the key {key.value!r} is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        mapping = super().construct_mapping(node, deep)
        return {str(key): value for key, value in mapping.items()}


def dump_settings(settings: dict[str, Any]) -> str:
    versioned = {"format_version": FORMAT_VERSION, **settings}
    readable = yaml.safe_dump(versioned, sort_keys=False, allow_unicode=True)
    # PyYAML garbles some line separators unless it escapes them.
    return readable if yaml.safe_load(readable) == versioned else yaml.safe_dump(versioned)


def read_settings(path: PathLike) -> dict[str, Any]:
    file = existing_file(path, "model file")
    try:
        with file.open("rb") as stream:
            content = stream.read(_MAX_BYTES + 1)
        if len(content) > _MAX_BYTES:
            raise InputError(f"'{path}' is over 2 MB, too large for a model file. Check the path.")
        settings = yaml.load(content, _Loader)
    except yaml.MarkedYAMLError as error:
        where = f" at line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"The model file '{path}' is not valid YAML{where}: {error.problem}. Correct it."
        ) from None
    except InputError:
        raise
    except (yaml.YAMLError, OSError, RecursionError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"Cannot read the model file '{path}': {reason}. It should be YAML, saved as UTF-8."
        ) from None
    if not isinstance(settings, dict):
        raise InputError(
            f"'{path}' does not describe a model. A model file has lines such as 'response: wage'."
        )
    version = settings.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(
            f"The model file '{path}' is in format {version!r}, and this drbart reads format "
            f"{FORMAT_VERSION}. Upgrade drbart."
        )
    return settings
