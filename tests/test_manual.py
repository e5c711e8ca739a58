"""The manual's links lead somewhere, and the commands, flags and settings that it shows exist."""

import re
import tomllib

import pytest
import typer

from detmon.cli import app
from detmon.config import Config, schema
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"(?ms)^```(\w*)\n(.*?)^```")
DETMON = typer.main.get_command(app)


def read(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return FENCED.sub("", read(page))


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page.resolve(), anchor


def spans(page):
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", prose(page))]


def flags_in(text):
    return set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text))


def flags_of(command):
    return {"--help"} | {flag for option in command.params for flag in option.opts + option.secondary_opts}


def every_flag(command):
    return flags_of(command).union(*map(every_flag, getattr(command, "commands", {}).values()))


def unknown_in(line):
    """The words of a `detmon ...` line that are neither one of its commands nor a flag of that command."""
    command, words = DETMON, line.split()[1:]
    while hasattr(command, "commands") and words and not words[0].startswith("-"):
        if words[0] not in command.commands:
            return {words[0]}
        command = command.commands[words.pop(0)]
    return flags_in(line) - flags_of(command)


def unknown_keys(table, known, path=""):
    for key, value in table.items():
        name = f"{path}.{key}".lstrip(".")
        if key not in known[path]:
            yield name
        elif name in known:
            for inner in value if isinstance(value, list) else [value]:
                yield from unknown_keys(inner, known, name)


@pytest.fixture(params=PAGES, ids=lambda page: page.name)
def page(request):
    return request.param


def test_every_link_and_anchor_resolves(page):
    broken = [
        f"{target.name}#{anchor}"
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_the_readme_links_to_every_page():
    assert {page.resolve() for page in PAGES[1:]} <= {target for target, _ in links(PAGES[0])}


def test_every_command_and_flag_exists(page):
    scripts = [text for language, text in FENCED.findall(read(page)) if language == "sh"]
    lines = [line for text in scripts for line in text.replace("\\\n", " ").splitlines()] + spans(page)
    shown = [found[1] for line in lines if (found := re.search(r"(?:^|/bin/)(detmon [^#&>]*)", line))]
    assert {line: unknown_in(line) for line in shown if unknown_in(line)} == {}


def test_flags_that_are_named_alone_exist(page):
    named = flags_in(" ".join(span for span in spans(page) if span.startswith("--")))
    of_benchmarks = flags_in(" ".join(map(read, (ROOT / "benchmarks").glob("*.py"))))
    assert named - every_flag(DETMON) - of_benchmarks == set()


def test_a_wrong_command_or_flag_is_noticed():
    assert unknown_in("detmon control mend S01") == {"mend"}
    assert unknown_in("detmon clean a.csv --out results --replay") == {"--replay"}


def test_the_examples_use_settings_that_exist(page):
    known = {}
    for table, _, model in schema.tables(Config):
        known.setdefault(table, set()).update(model.model_fields)
    examples = [tomllib.loads(text) for language, text in FENCED.findall(read(page)) if language == "toml"]
    settings = [example for example in examples if "extends" not in example]  # the others are rule files
    assert [key for example in settings for key in unknown_keys(example, known)] == []


def test_the_pages_that_code_and_units_cite_exist():
    folders = ("benchmarks", "detmon", "monitoring", "rules", "systemd", "templates", "tests")
    kinds = {".py", ".toml", ".yml", ".json", ".service", ".html", ".txt"}
    files = [path for folder in folders for path in (ROOT / folder).rglob("*") if path.suffix in kinds]
    cited = {(path, name) for path in files for name in re.findall(r"docs/[\w-]+\.md", path.read_text("latin-1"))}
    assert cited
    assert [f"{path.relative_to(ROOT)}: {name}" for path, name in cited if not (ROOT / name).exists()] == []


def test_the_benchmarks_that_the_manual_names_exist():
    named = {name for page in PAGES for name in re.findall(r"benchmarks/\w+\.\w+", read(page))}
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []
