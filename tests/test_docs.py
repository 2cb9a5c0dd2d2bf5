"""The manual's examples run, its links lead somewhere, and its references are complete."""

import doctest
import re
import runpy
import shlex
import sys
from pathlib import Path

import matplotlib as mpl
import pandas as pd
import pytest
import typer

import bml
from bml.cli import app
from bml.sweeps.statistics.variables import ATTRIBUTES, VARIABLES
from tools import reference

mpl.use("agg")

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = sorted((ROOT / "examples").glob("*.py"))


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", read(page), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", ["README.md", *(f"docs/{name}.md" for name in ("tutorial", "watching", "lattices"))]
)
def test_python_examples_run_and_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    assert code
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", code)


def test_the_readmes_commands_run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands = re.findall(r"(?:^|/)bml (.*)", "".join(blocks(README, "sh")), re.MULTILINE)
    assert commands[0].startswith("sweep --size 256,1024")
    for command in commands:
        arguments = shlex.split(command, comments=True)
        if arguments[0] in ("bench", "conformance", "reproduce", "view"):
            arguments.append("--help")  # These take long, so only their options are checked.
        assert cli(*arguments).code == 0, command
    assert (tmp_path / "runs/first/distance.png").exists()
    assert pd.read_csv(tmp_path / "runs/first/figures/fits.csv")["tau"].notna().all()


def test_ci_runs_the_readmes_test_command():
    [command] = re.findall(r".*nox -s tests", "".join(blocks(README, "sh")))
    assert command in read(".ci/run").splitlines()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", read(page)):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(linked), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in read(README)] == []


def test_the_reference_has_every_public_name_and_is_up_to_date():
    assert sorted(name for names in reference.TOPICS.values() for name in names) == sorted(
        bml.__all__
    )
    assert read("docs/python.md") == reference.page()


@pytest.mark.parametrize("name", sorted(set(bml.__all__) - {"Backend", "Batch", "BackendError"}))
def test_each_docstring_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        getattr(bml, name).__doc__, {"bml": bml}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_each_script_of_the_gallery_makes_its_pictures(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name, "0.5" if "skip" in script.name else "1"])
    runpy.run_path(str(script))
    made, gallery = [path.name for path in tmp_path.iterdir()], read("docs/gallery.md")
    assert made
    assert [name for name in [script.name, *made] if f"/{name}" not in gallery] == []


def test_the_glossary_is_in_order_and_the_changelog_has_this_version():
    terms = re.findall(r"^\| ([a-z][\w -]*)", read("docs/glossary.md"), re.MULTILINE)[1:]
    assert terms == sorted(terms, key=lambda term: term.replace("-", ""))
    assert f"\n## {bml.__version__}\n" in read("CHANGELOG.md")


def test_every_option_is_in_the_reference():
    sections = dict(
        re.findall(r"^## `bml (\w+)`(.*?)(?=^## |\Z)", read("docs/cli.md"), re.S | re.M)
    )
    for name, command in typer.main.get_command(app).commands.items():
        options = {flag for option in command.params for flag in option.opts if flag[0] == "-"}
        assert options == set(re.findall(r"`(--[\w-]+)", sections[name])), name


def test_the_citation_names_this_version():
    assert f"\nversion: {bml.__version__}\n" in read("CITATION.cff")


def test_the_manual_follows_the_table_of_variables():
    rows = [
        f"| `{n}` | `{'`, `'.join(v.dimensions)}` | {v.meaning} |" for n, v in VARIABLES.items()
    ]
    rows += [f"| `{name}` | {attribute.meaning} |" for name, attribute in ATTRIBUTES.items()]
    assert [row for row in rows if row not in read("docs/sweeps.md")] == []
