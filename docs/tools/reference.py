"""Writes docs/reference from the code: `make reference`. A test fails if that is out of date."""

import inspect
import json
from pathlib import Path
from typing import Any

import schema
import typer

import pfail as pf
from pfail.cli.commands import app
from pfail.files.problem_file import KINDS

FOLDER = Path(__file__).parent.parent / "reference"
NOTICE = "<!-- `make reference` writes this page. -->\n\n"


def rows(headings: list[str], lines: list[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *lines]
    return "".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |\n" for line in lines)


def commands() -> str:
    group: Any = typer.main.get_command(app)
    options: dict[str, dict[str, list[str]]] = {}
    lines = []
    for name, command in group.commands.items():
        arguments = [own.name.upper() for own in command.params if own.param_type_name == "argument"]
        flags = [own for own in command.params if own.param_type_name == "option" and not own.hidden]
        for own in flags:
            options.setdefault(max(own.opts, key=len), {}).setdefault(own.help or "", []).append(name)
        usage = " ".join(["pfail", name, *arguments])
        lines.append([f"`{usage}`", command.help.split("\n")[0], " ".join(f"`{max(x.opts, key=len)}`" for x in flags)])
    meanings = [
        [f"`{flag}`", " ".join(f"{', '.join(names)}: {text}" if len(own) > 1 else text for text, names in own.items())]
        for flag, own in sorted(options.items())
    ]
    text = "# Commands\n\n`pfail COMMAND --help` gives the defaults. " + group.help.split("\n\n")[-1] + "\n\n"
    text += rows(["Command", "What it does", "Options"], lines)
    return f"{text}\n## Options\n\n{rows(['Option', 'Meaning'], meanings)}"


def names() -> str:
    lines = []
    for name in sorted(set(pf.__all__) - {"__version__"}, key=str.lower):
        own = getattr(pf, name)
        summary = " ".join((inspect.getdoc(own) or "").split("\n\n")[0].split())
        lines.append([f"`{name}{_arguments(own)}`", "" if summary.startswith(f"{name}(") else summary])
    text = (
        "# Python names\n\n`help(pf.NAME)` explains the arguments, and [the Python page](../api.md) has an example.\n\n"
    )
    return text + rows(["Name", "What it is"], lines)


def _arguments(own: Any) -> str:
    if inspect.isclass(own) and (issubclass(own, Exception) or inspect.isabstract(own)):
        return ""
    signature = inspect.signature(own)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def keys(whole: dict[str, Any]) -> str:
    text = "# Keys of a problem file\n\n[Problem files](../problem-files.md) explains them, with examples. "
    text += "For an editor that completes and checks TOML, such as VS Code with Even Better TOML, save "
    text += (
        "[the JSON Schema](problem.schema.json) beside your file, and make its first line `#:schema "
        "./problem.schema.json`.\n\n"
    )
    text += rows(["Key", "Meaning"], [[f"`{key}`", own["description"]] for key, own in whole["properties"].items()])
    tables = {"A variable": schema.variable()["anyOf"][1]["properties"]}
    tables |= {f"`[response]` with `{kind}`": set(own.model_fields) - {kind} for kind, own in KINDS.items()}
    tables["An output's rule"] = schema.solver()["properties"]["output"]["anyOf"][0]["properties"]
    tables |= {f"`[{key}]`": whole["properties"][key]["properties"] for key in ("optimise", "report", "cluster")}
    lines = [[name, ", ".join(f"`{key}`" for key in sorted(own))] for name, own in tables.items() if own]
    return f"{text}\n## Within a table\n\n{rows(['Table', 'Keys'], lines)}"


def files() -> dict[str, str]:
    whole = schema.schema()
    pages = {"commands.md": commands(), "names.md": names(), "keys.md": keys(whole)}
    return {name: NOTICE + text for name, text in pages.items()} | {"problem.schema.json": json.dumps(whole) + "\n"}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, text in files().items():
        (FOLDER / name).write_text(text, encoding="utf-8")
