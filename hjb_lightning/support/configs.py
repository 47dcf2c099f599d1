"""Finding and reading YAML configs."""

import re
import sys
from pathlib import Path
from typing import Any

import yaml

from hjb_lightning.support.arguments import hint
from hjb_lightning.support.encodings import read_config_text

PACKAGE = Path(__file__).parents[1]
# A wheel holds the configs inside the package, and a checkout beside it.
SHIPPED = PACKAGE / "configs" if (PACKAGE / "configs").is_dir() else PACKAGE.parent / "configs"
DEEPEST, MOST_ENTRIES = 20, 100_000
EXPONENT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$")


class _Loader(yaml.SafeLoader):
    """Reads 1e4 as a number, and refuses a key that appears twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"{key.value} appears twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver("tag:yaml.org,2002:float", EXPONENT, list("-+.0123456789"))


def locate(name: str) -> Path:
    """A file, or the shipped config of that name."""
    shipped = {
        path.relative_to(SHIPPED).with_suffix("").as_posix(): path
        for path in SHIPPED.rglob("*.yaml")
    }
    if Path(name).is_file():
        return Path(name)
    if (short := name.removeprefix("configs/").removesuffix(".yaml")) in shipped:
        return shipped[short]
    beside = [str(path) for path in Path(name).parent.glob("*.y*ml")]
    advice = (
        hint(name, beside)
        or hint(short, shipped)
        or " Give a YAML file, or a shipped name such as lqr_5d."
    )
    raise FileNotFoundError(f"There is no config {name}.{advice}")


def read(name: str) -> dict[str, Any]:
    """The config's content. Python files beside it become importable."""
    path = locate(name)
    text = read_config_text(path)
    try:
        _refuse_absurd(text, path)
        content = yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        raise ValueError(
            f"{path}{where}: {getattr(error, 'problem', error)}. Mend the YAML there; indent with "
            "spaces."
        ) from error
    if not isinstance(content, dict):
        raise ValueError(f"{path} must hold keys and values, starting with `model:`.")
    if SHIPPED not in path.parents:
        sys.path.insert(0, str(path.resolve().parent))
    return content


def _refuse_absurd(text: str, path: Path) -> None:
    """Measured before anything is built, and with each alias counted at its full size."""
    total, sizes = 0, {}
    opened: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, total))
            sizes[event.anchor] = MOST_ENTRIES  # until it closes, an alias to it is endless
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = total - before
        total += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > DEEPEST or total > MOST_ENTRIES:
            raise ValueError(
                f"{path} is over the limit of {DEEPEST} levels of nesting or {MOST_ENTRIES:,} "
                "entries. Simplify it."
            )
