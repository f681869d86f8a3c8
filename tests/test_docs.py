"""The examples in the README and the docs, each page from top to bottom in a folder of its own.

A block whose first line is a comment with a file's name is saved under that name. Other Python
blocks are run, and so are the lines of shell blocks that call bptorch. A block that says "not run"
is only parsed.
"""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
import torch
from helpers import assert_close

import bptorch as bp
from bptorch.cli.schema import KEYS

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("docs/tutorials/*.md")),
]
COMMAND = "bptorch "


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, cli, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    names = {"__name__": "__main__"}
    for language, text in re.findall(
        r"(?ms)^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8")
    ):
        if file := re.match(r"# ([\w/]+\.(?:py|yaml|csv))\n", text):
            (tmp_path / file[1]).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / file[1]).write_text(text, encoding="utf-8")
        elif language == "python":
            code = compile(text, page.name, "exec")
            if "not run" not in text.lower():
                with torch.random.fork_rng():
                    torch.manual_seed(0)
                    exec(code, names)
        elif language == "sh" and "not run" not in text.lower():
            for line in (
                line for line in text.replace("\\\n", " ").splitlines() if line.startswith(COMMAND)
            ):
                arguments = shlex.split(line.removeprefix(COMMAND), comments=True)
                run = cli(*arguments)
                assert run.status == 0, f"{line}: {run.err}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def test_the_methods_table_leads_to_code():
    text = (ROOT / "docs/method.md").read_text(encoding="utf-8")
    rows = re.findall(r"(?m)^\|.*\| (`[^|]*\.py`) \| (.*) \|$", text)
    assert len(rows) > 15
    for files, functions in rows:
        paths = [ROOT / "bptorch" / name for name in re.findall("`(.*?)`", files)]
        source = "".join(path.read_text(encoding="utf-8") for path in paths)
        assert set(re.findall("`(.*?)`", functions)) <= set(
            re.findall(r"(?:def|class) (\w+)", source)
        )


def test_the_reference_has_every_public_name_and_key():
    quoted = " ".join(
        re.findall(r"`+([^`]+)`+", (ROOT / "docs/reference.md").read_text(encoding="utf-8"))
    )
    assert {*bp.__all__, *bp.theory.__all__, *KEYS} <= set(re.findall(r"\w+", quoted))


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    """Runs a worked example, and returns what it printed."""

    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(ROOT / "experiments")
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        with torch.random.fork_rng():
            runpy.run_path(str(ROOT / f"experiments/{name}.py"), run_name="__main__")
        assert (tmp_path / f"outputs/{name}.png").stat().st_size > 10_000
        return capsys.readouterr().out

    return run


def first_row(text):
    """The value and standard error in the first row of a printed table."""
    return map(float, re.search(r"(?m)^ *0 .*?(\S+) \+/- (\S+)", text).groups())


# Of 3,840 estimates with 400 trees each, a few in a thousand are flagged by chance.
@pytest.mark.filterwarnings("ignore::bptorch.ReliabilityWarning")
def test_the_fit_finds_the_coefficient_behind_the_data(example):
    fitted = re.match(
        r"c = (\S+) after", example("fit_coefficient", "--steps", "30", "--trees", "400")
    )[1]
    assert float(fitted) == pytest.approx(1, abs=0.05)


def test_a_poor_network_is_corrected_to_the_solution(example):
    text = example("train_and_check", "--steps", "20", "--trees", "4000")
    assert_close(*first_row(text), 0.2956956, 0.002)  # by finite differences
