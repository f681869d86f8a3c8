"""The part of `--help` that lists what can be chosen."""

import re
from collections.abc import Mapping, Sequence

from bptorch.files.plain_yaml import parse_mapping
from bptorch.files.problem_files import CONF

HEADINGS = {"problem": "problem=", "experiment": "+experiment="}


def listed(options: Mapping[str, Sequence[str]]) -> str:
    """A line for each problem and experiment, and one for the strategies."""
    lines = []
    for group, heading in HEADINGS.items():
        width = max(map(len, options[group]))
        lines += [
            heading,
            *(f"  {name:<{width}}  {_summary(group, name)}" for name in options[group]),
        ]
    lines += ["strategy=", f"  {', '.join(options['strategy'])}"]
    return "\n".join(lines).replace("$", "$$")  # Hydra's template would read a dollar


def _summary(group: str, name: str) -> str:
    """An experiment's title, or a problem's dimension and the first sentence of its file."""
    path = CONF / group / f"{name}.yaml"
    if not path.is_file():
        return "your own"
    text = path.read_text(encoding="utf-8")
    if group == "experiment":
        return re.findall(r"(?m)^  title: '?(.*?)'?$", text)[0]
    sentence = re.split(r"(?<=[a-z])\. [A-Zx]|\n", text.removeprefix("# "))[0].rstrip(".")
    return f"d = {parse_mapping(text, path)['dim']}. {sentence}"
