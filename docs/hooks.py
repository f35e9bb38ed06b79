"""MkDocs hooks that generate the command reference, and add the files that pages link to."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

from wattfare_services.cli.app import app

ROOT = Path(__file__).parent.parent
# Pages link to these as they lie in the repository, so that the links also work without MkDocs.
LINKED_FILES = ("examples/*.py", "examples/*.toml", "schemas/v1/*.json")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add a page that shows each linked file."""
    for path in (path for pattern in LINKED_FILES for path in sorted(ROOT.glob(pattern))):
        name = path.relative_to(ROOT).as_posix()
        page = f"# {name}\n\n```{path.suffix[1:]}\n{path.read_text()}```\n"
        unlisted = InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, f"{name}.md", content=page, inclusion=unlisted))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point links at those pages, and fill in the command reference."""
    markdown = re.sub(r"\]\(\.\./(\.\./(?:examples|schemas)/[^)]+)\)", r"](\1.md)", markdown)
    if "<!-- commands -->" in markdown:
        return markdown + "\n".join(describe_command(typer.main.get_command(app), "wattfare"))
    return markdown


def describe_command(command: Any, name: str) -> Iterator[str]:
    """The lines of Markdown that describe a command and its subcommands."""
    yield from (f"## {name}", "", command.help, "")
    if command.params:
        yield from ("| Argument or option | Meaning |", "|---|---|")
    for each in command.params:
        is_option = each.param_type_name == "option"
        words = [*(each.opts if is_option else ()), each.metavar or ""]
        usage = " ".join(words).strip().replace("|", ", ")
        default = f" Default: {each.default}." if each.default not in (None, False, ...) else ""
        yield f"| `{usage}` | {each.help}{default} |"
    yield ""
    for key, subcommand in getattr(command, "commands", {}).items():
        yield from describe_command(subcommand, f"{name} {key}")
