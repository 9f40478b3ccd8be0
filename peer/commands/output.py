"""A result on standard output."""

from typing import Any

import click

from coordinator_free.analyses.result import Result
from peer.advice import result_warnings
from peer.results import as_json, closing_line
from peer.terminal import Terminal


def show_result(result: Result, document: dict[str, Any], wants_json: bool, who: str) -> None:
    terminal = Terminal()
    for warning in result_warnings(result):
        terminal.warn(warning)
    if wants_json:
        click.echo(as_json(document))
        return
    click.echo(f"{result}\n")
    if "array" in document:
        terminal.tell("give --out DIR to keep the array")
    if result.relayed:
        click.echo(f"Links that went through the relay: {', '.join(result.relayed)}.")
    click.echo(closing_line(result, who))
