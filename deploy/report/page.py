"""The report as one page of HTML that needs nothing else."""

import base64
import hashlib
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from coordinator_free import __version__
from coordinator_free.settings import flag
from deploy.launcher.request import Launched, Request
from deploy.report import convergence, pictures, topology
from peer.advice import graph_warnings, job_warnings, result_warnings
from peer.files import FORMAT_VERSION
from peer.text import size_in_bytes

if TYPE_CHECKING:
    from deploy.audit.findings import Audit

_TEMPLATES = Path(__file__).parent / "templates"


def render(
    request: Request, launched: Launched, audit: "Audit | None", pooled_error: float | None
) -> str:
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    graph, job, result = request.graph, request.inputs.job, launched.result
    attack = None
    if audit:
        from deploy.report.attack import describe_attack

        attack = describe_attack(request, launched, audit)
    mean = result.array
    style = (_TEMPLATES / "style.css").read_text(encoding="utf-8")
    environment = Environment(
        loader=FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    return environment.get_template("page.html").render(
        style=style,
        style_digest=base64.b64encode(hashlib.sha256(style.encode()).digest()).decode(),
        format_version=FORMAT_VERSION,
        version=__version__,
        title=f"{job.spec.title} across {graph.size:,} peers",
        warnings=graph_warnings(graph) + job_warnings(job) + result_warnings(result),
        facts=_facts(request, launched, pooled_error),
        result=str(result),
        is_array=mean is not None,
        picture=mean is not None and pictures.is_picture(mean.shape) and pictures.data_uri(mean),
        options=" ".join(_spelt(name, value) for name, value in job.options().items()),
        drawing=topology.draw(graph, request.taps, request.corrupt),
        chart=convergence.chart(launched.progress),
        watched=bool(request.taps or request.corrupt),
        attack=attack,
    )


def _facts(
    request: Request, launched: Launched, pooled_error: float | None
) -> list[tuple[str, str]]:
    result = launched.result
    facts = [
        ("Links", f"{len(request.graph.edges):,}"),
        ("Rounds", f"{result.rounds:,}"),
        ("Messages", f"{result.messages:,}"),
        ("Traffic", size_in_bytes(result.bytes)),
        ("Noise", "off" if math.isinf(result.leak_bits) else "on"),
    ]
    if pooled_error is not None:
        facts.append(("Error vs pooled data", f"{pooled_error:.1e}"))
    return facts


def _spelt(name: str, value: Any) -> str:
    if name == "task":
        return str(value)
    if name == "levels":
        return " ".join(f"--levels {column}={','.join(listed)}" for column, listed in value.items())
    if value is True:
        return flag(name)
    return f"{flag(name)} {','.join(value) if isinstance(value, tuple) else value}"
