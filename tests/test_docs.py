"""Runs the examples in README.md and docs/, and checks links and references to pages.

A page opts in with the line `<!-- tested -->`, anywhere. Its fenced blocks then run from top to
bottom in one temporary directory that holds a copy of examples/, according to their first line:

    ```python           runs in the page's one namespace; with >>> it is a doctest
    ```console          each `$ epra ...` or `$ cat FILE` runs, and must print the lines below it
    ```text NAME        is saved as the file NAME (any language will do in place of text)

In expected output, `...` stands for anything, and so does any time in seconds or number with a
negative exponent. A command with no lines below it may print anything. It must exit with 0,
unless it ends in a comment such as `# exit 1`. Other blocks, such as ```sh, are left alone, and so
is a block right after the line `<!-- not tested -->`.
"""

import contextlib
import doctest
import io
import re
import shlex
import shutil
from pathlib import Path

import pytest

from epra.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *ROOT.glob("benchmarks/*/*.md")]
TESTED_PAGES = [page for page in PAGES if "<!-- tested -->" in page.read_text(encoding="utf-8")]
BLOCK = re.compile(r"^(<!-- not tested -->\n+)?```(\w*) *(\S*)\n(.*?)^```$", re.M | re.S)
NONDETERMINISTIC = re.compile(r"\d+(\.\d+)? s\b|\d(\.\d+)?e(-\d+|\+00)")
FLAG = re.compile(r"--[a-z]+(?:-[a-z]+)*")
DOCTEST_FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


class OutputChecker(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return super().check_output(
            NONDETERMINISTIC.sub("#", want), NONDETERMINISTIC.sub("#", got), optionflags
        )


def run_python(code, namespace, page):
    if not code.startswith(">>>"):
        exec(compile(code, page.name, "exec"), namespace)
        return
    test = doctest.DocTestParser().get_doctest(code, namespace, page.name, str(page), 0)
    report = io.StringIO()
    runner = doctest.DocTestRunner(OutputChecker(), verbose=False, optionflags=DOCTEST_FLAGS)
    assert not runner.run(test, out=report.write, clear_globs=False).failed, report.getvalue()
    namespace.update(test.globs)


def run_console(transcript):
    for step in re.split(r"^\$ ", transcript.replace("\\\n", ""), flags=re.M)[1:]:
        command, _, expected = step.partition("\n")
        program, *arguments = shlex.split(command, comments=True)
        assert program in ("epra", "cat"), f"cannot run {command!r}: put it in a ```sh block"
        exit_code, printed = 0, io.StringIO()
        if program == "cat":
            printed.write(Path(*arguments).read_text(encoding="utf-8-sig"))
        else:
            with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
                exit_code = main(arguments)
        output, exit_comment = printed.getvalue(), re.search(r"# exit (\d+)$", command)
        assert exit_code == (int(exit_comment[1]) if exit_comment else 0), f"{command}\n{output}"
        is_match = not expected.strip() or OutputChecker().check_output(
            expected, output, DOCTEST_FLAGS
        )
        assert is_match, f"{command} printed\n{output}"


def read_prose(page):
    """Return the text of `page` without its fenced blocks."""
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def list_anchors(page):
    """Return the anchors that GitHub generates for the headings of `page`."""
    headings = re.findall(r"^#+ (.*)$", read_prose(page), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def format_page_id(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", TESTED_PAGES, ids=format_page_id)
def test_examples_print_the_documented_output(page, tmp_path, monkeypatch):
    if (ROOT / "examples").is_dir():
        shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace, executed_count = {"__name__": "__main__"}, 0
    for skipped, language, name, body in BLOCK.findall(page.read_text(encoding="utf-8")):
        if skipped:
            continue
        if name:
            Path(name).write_text(body, encoding="utf-8")
        elif language == "python":
            run_python(body, namespace, page)
        elif language == "console":
            run_console(body)
        executed_count += not name and language in ("python", "console")
    assert executed_count, "the page opts in, but has no example to run"


@pytest.mark.parametrize("page", PAGES, ids=format_page_id)
def test_relative_links_and_anchors_resolve(page):
    broken_links = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", read_prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and list_anchors(target).count(anchor) != 1):
            broken_links.append(link)
    assert broken_links == []


@pytest.mark.parametrize(
    "command", ["solve", "verify", "lp", "separation", "metabolic", "generate"]
)
def test_reference_lists_every_flag(command, capsys):
    assert main([command, "--help"]) == 0
    reference = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*"))
    assert set(FLAG.findall(capsys.readouterr().out)) - set(FLAG.findall(reference)) == set()


def test_paths_in_development_page_exist():
    paths = re.findall(r"`([\w.]+/[\w./]+|\w+\.py)`", read_prose(ROOT / "docs/development.md"))
    missing_paths = [
        path
        for path in paths
        if not path.startswith("build/")
        and not any((directory / path).exists() for directory in (ROOT, ROOT / "src/epra"))
    ]
    assert paths and missing_paths == []


def test_pages_named_in_source_files_exist():
    missing_pages = [
        (path.relative_to(ROOT).as_posix(), page)
        for path in ROOT.glob("src/**/*")
        if path.suffix in (".py", ".hpp", ".cpp")
        for page in re.findall(r"docs/[\w/-]+\.md", path.read_text(encoding="utf-8"))
        if not (ROOT / page).is_file()
    ]
    assert missing_pages == []
