"""Model files: plain YAML mappings, in which nothing is evaluated and no key is repeated."""

import codecs
import re
from typing import Any

import yaml

from drbart._errors import InputError
from drbart._files import PathLike, existing_file

FORMAT_VERSION = 2
"""The latest format of model files. A file that states no format is in the first."""

# Limits on a file, so that a wrong or malicious one cannot exhaust memory or the stack.
_MAX_BYTES = 2**21
_MAX_DEPTH = 20
_MAX_VALUES = 50_000
_MAX_VALUE_LENGTH = 10_000


class _PastLimit(yaml.MarkedYAMLError):
    """The file is larger or more deeply nested than one of the limits allows."""


class _Loader(yaml.SafeLoader):
    """A safe YAML loader that refuses repeated keys, and stops as soon as a file passes a limit.

    An alias counts as much as the part that it stands for, since a few nested aliases can stand
    for billions of values.
    """

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = self._values = self._characters = 0

    def compose_node(self, parent: yaml.Node | None, index: Any) -> Any:
        event = self.peek_event()
        if isinstance(event, yaml.AliasEvent) and event.anchor in self.anchors:
            self._count_alias(self.anchors[event.anchor], self._depth, event.start_mark)
        else:
            self._count(getattr(event, "value", ""), self._depth, event.start_mark)
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def _count_alias(self, node: yaml.Node, depth: int, mark: Any) -> None:
        """Count every value in the node that an alias stands for."""
        if node.end_mark is None:
            raise _PastLimit(problem="an alias inside the part that it names", problem_mark=mark)
        self._count(node.value if isinstance(node, yaml.ScalarNode) else "", depth, mark)
        if isinstance(node, yaml.CollectionNode):
            for entry in node.value:
                for part in entry if isinstance(entry, tuple) else (entry,):
                    self._count_alias(part, depth + 1, mark)

    def _count(self, text: str, depth: int, mark: Any) -> None:
        """Count one value. `mark` is its place in the file, for the error."""
        self._values += 1
        self._characters += len(text)
        for count, most, what in (
            (depth, _MAX_DEPTH, "levels of nesting"),
            (len(text), _MAX_VALUE_LENGTH, "characters in one value"),
            (self._values, _MAX_VALUES, "values, with aliases written out"),
            (self._characters, _MAX_BYTES, "characters, with aliases written out"),
        ):
            if count > most:
                raise _PastLimit(problem=f"more than {most:,} {what}", problem_mark=mark)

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

    def construct_number(self, node: yaml.ScalarNode) -> Any:
        """A number as a person means it: 010 is ten, and 1:30 stays text.

        PyYAML follows YAML 1.1, in which those are 8 and 90.
        """
        text = self.construct_scalar(node)
        if ":" in text:
            return text
        if node.tag.endswith("float"):
            return self.construct_yaml_float(node)
        return int(text.replace("_", ""), 0 if re.search("[xb]", text) else 10)


for _tag in "int", "float":
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _Loader.construct_number)


def dump_settings(settings: dict[str, Any], format_version: int) -> str:
    """The text of a model file that holds these settings."""
    versioned = {"format_version": format_version, **settings}
    readable = yaml.safe_dump(versioned, sort_keys=False, allow_unicode=True)
    # PyYAML garbles some line separators unless it escapes them.
    return readable if yaml.safe_load(readable) == versioned else yaml.safe_dump(versioned)


def _decode(content: bytes) -> str:
    """A file's text, in any encoding that Notepad or PowerShell may have saved it in.

    The last resort is Windows-1252. If that is wrong, the user sees a garbled column name in the
    error that the column is not found.
    """
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = content.decode("utf-32")
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16")
    else:
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = content.decode("cp1252")
    # YAML allows a tab at the end of a line, but PyYAML does not.
    return "\n".join(line.rstrip(" \t\r") for line in text.removesuffix("\x1a").split("\n"))


def read_settings(path: PathLike) -> dict[str, Any]:
    """The settings in a model file, less its format version. The model checks their values."""
    file = existing_file(path, "model file")
    try:
        with file.open("rb") as stream:
            content = stream.read(_MAX_BYTES + 1)
        if len(content) > _MAX_BYTES:
            raise InputError(f"'{path}' is over 2 MB, too large for a model file. Check the path.")
        settings = yaml.load(_decode(content), _Loader)
    except yaml.MarkedYAMLError as error:
        where = f" at line {error.problem_mark.line + 1}" if error.problem_mark else ""
        if isinstance(error, _PastLimit):
            fault = f"is past a limit{where}: it has {error.problem}. Simplify it"
        elif "'\\t'" in str(error.problem):
            fault = f"is not valid YAML{where}: it has a tab. Use spaces"
        elif re.search(r"[-:]\xa0|^\xa0", _decode(content), re.MULTILINE):
            fault = f"is not valid YAML{where}: it has no-break spaces. Type plain ones"
        else:
            fault = f"is not valid YAML{where}: {error.problem}. Correct it"
        raise InputError(f"The model file '{path}' {fault}.") from None
    except InputError:
        raise
    except (yaml.YAMLError, OSError, RecursionError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"Cannot read the model file '{path}': {reason}. It should be YAML, saved as UTF-8."
        ) from None
    except (AttributeError, LookupError, TypeError):
        # PyYAML raises these for a value that is not what its tag says, as in "!!bool x".
        raise InputError(
            f"The model file '{path}' has a value that does not fit its tag (!!). Remove the tag."
        ) from None
    if not isinstance(settings, dict):
        raise InputError(
            f"'{path}' does not describe a model. A model file has lines such as 'response: wage'."
        )
    version = settings.pop("format_version", 1)
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"The model file '{path}' is in format {version!r}, and this drbart reads formats "
            f"up to {FORMAT_VERSION}. Upgrade drbart."
        )
    return settings
