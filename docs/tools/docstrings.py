"""Turns the docstrings' cross-references and examples into Markdown for the site."""

import re

import griffe
from reference import exports, path_of

_ROLE = re.compile(r":(?:class|func|meth|attr|data|mod):`~?([\w.]+)`")
_EXAMPLE = re.compile(r"^>>> .*", re.M | re.S)


class AsMarkdown(griffe.Extension):
    def __init__(self) -> None:
        pages = exports().values()
        self.paths = {value.__name__: path_of(value) for page in pages for value in page.values()}

    def _link(self, match: re.Match) -> str:
        name = match[1] if match[1][0].isupper() else match[1].rpartition(".")[2]
        return f"[`{name}`][{self.paths[name]}]" if name in self.paths else f"`{name}`"

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            text = _ROLE.sub(self._link, obj.docstring.value)
            obj.docstring.value = _EXAMPLE.sub(lambda code: f"```pycon\n{code[0]}\n```", text)
