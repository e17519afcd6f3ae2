"""The manual's examples run, its options exist and its links lead somewhere.

A page's `python` and `sh` blocks run in order, in a folder that holds the demo's output. Blocks fenced as `bash` need
servers or the reader's own files, so only their options are checked.
"""

import doctest
import io
import re
import shlex
import shutil
import subprocess
import textwrap
from contextlib import chdir, redirect_stdout
from importlib import import_module

import apache_beam as beam
import pytest

import sketchfit
import transforms
from infra.reference.docstrings import sections_of
from infra.reference.pages import PAGES as REFERENCE
from infra.reference.pages import pages
from pipeline.cli import COMMANDS
from pipeline.options.parser import Parser
from pipeline.options.run import make_parser
from pipeline.options.runners import choose_runner
from tests.releases import surface
from tests.scenarios import ROOT, run

FOLDERS = "docs", "infra", "pipeline", "sketchfit", "tests", "transforms"
PAGES = sorted([*ROOT.glob("*.md"), *(page for folder in FOLDERS for page in (ROOT / folder).rglob("*.md"))])
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```", re.M | re.S)
COMMAND = re.compile(r"(?:\w+=\S+ )*(?:\S*python3? -m pipeline|sketchfit)(?: (.*))?")


def blocks(page, *languages):
    return [(language, text) for _, language, text in BLOCK.findall(page.read_text()) if language in languages]


def path_of(page):
    return str(page.relative_to(ROOT))


def pages_with(*languages):
    return pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, *languages)], ids=path_of)


def statements(script):
    """A shell script's commands. A here-document stays with its own."""
    return [
        found[0].strip()
        for found in re.finditer(r"(?m)^.*<<-?\s*'?(\w+)(?s:.*?)^\1$|^.*\S.*$", script.replace("\\\n", ""))
    ]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo") / "output"
    assert run("--output", folder, "--save_sketch") == 0
    return folder


def run_statement(statement):
    """Ours run in this process, which saves importing Beam for each."""
    if not (ours := COMMAND.fullmatch(statement)):
        subprocess.run(["bash", "-euo", "pipefail", "-c", statement], check=True)
        return
    command, pipe = re.fullmatch(r"(.*?)( [|>].*)?", ours[1] or "").groups()
    with redirect_stdout(io.StringIO()) as printed:
        try:
            status = run(*shlex.split(command, comments=True))
        except SystemExit as ended:  # --help
            status = ended.code
    assert status == 0, statement
    if pipe:
        subprocess.run(["bash", "-c", f"cat {pipe}"], input=printed.getvalue(), text=True, check=True)


@pages_with("python", "sh")
def test_the_examples_run(page, demo, tmp_path):
    shutil.copytree(demo, tmp_path / "output")
    names = {"__name__": "example"}
    with chdir(tmp_path):
        for language, text in blocks(page, "python", "sh"):
            if language == "python":
                exec(compile(textwrap.dedent(text), page.name, "exec"), names)
            else:
                for statement in statements(textwrap.dedent(text)):
                    run_statement(statement)


@pytest.mark.parametrize(
    ("package", "name"),
    [
        pytest.param(each, name, id=f"{each.__name__}.{name}")
        for each in (sketchfit, transforms)
        for name in each.__all__
    ],
)
def test_every_public_name_has_an_example_that_runs(package, name, demo, tmp_path):
    shutil.copytree(demo, tmp_path / "output")
    names = {"beam": beam} | {each: getattr(package, each) for each in package.__all__}
    examples = doctest.DocTestParser().get_doctest(getattr(package, name).__doc__, names, name, None, 0)
    with chdir(tmp_path):
        failed, tried = doctest.DocTestRunner().run(examples)
    assert tried and not failed


@pages_with("bash")
def test_the_other_examples_use_options_that_exist(page):
    for statement in statements("\n".join(text for _, text in blocks(page, "bash"))):
        if ours := COMMAND.fullmatch(statement):
            words = shlex.split(re.split(r" [|>&]", ours[1] or "")[0], comments=True)
            if words and words[0] in COMMANDS:
                parser = Parser()
                import_module(f"pipeline.commands.{words[0]}").add_arguments(parser)
                parser.parse_args(words[1:])
            elif words != ["--version"]:  # which would exit
                choose_runner(make_parser().parse_known_args(words)[1], streaming=False)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", BLOCK.sub("", page.read_text()))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=path_of)
def test_the_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", BLOCK.sub("", page.read_text())):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert not broken


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/**/*.md")), ids=path_of)
def test_the_files_named_in_code_font_exist(page):
    """The site cannot link to files outside docs/, so its pages name them."""
    named = re.findall(rf"`((?:{'|'.join(FOLDERS)})/[\w./-]*)`", BLOCK.sub("", page.read_text()))
    assert not [path for path in named if not (ROOT / path).exists()]


def test_the_manuals_first_page_links_to_every_other():
    docs = ROOT / "docs"
    linked = {docs / path for path in re.findall(r"\]\(([^)#]+)", (docs / "README.md").read_text())}
    assert set(docs.glob("*/*.md")) <= linked


def test_the_reference_is_that_of_the_code_and_has_every_flag_and_name():
    stored = {page.name: page.read_text() for page in ROOT.glob("docs/reference/*.md")}
    assert stored == pages(), "run `make reference`"
    text = "".join(stored[name] for name in ("command.md", "python.md", "beam.md"))
    flags = {flag for own in surface.flags().values() for flag in own}
    names = {name.rpartition(".")[2] for name in surface.names()}
    assert flags | names <= set(re.findall(r"[\w-]+", text))


def test_every_module_with_a_section_for_users_is_on_one_page_of_the_reference():
    packages = "pipeline", "sketchfit", "transforms"
    sources = (path_of(path) for package in packages for path in (ROOT / package).rglob("*.py"))
    listed = [part for page in REFERENCE.values() for part in page.parts if isinstance(part, str)]
    assert sorted(listed) == sorted(filter(sections_of, sources))
