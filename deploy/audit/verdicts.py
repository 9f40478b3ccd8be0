"""From the attacks on each solve to one verdict on each peer."""

from dataclasses import replace

from coordinator_free.privacy.curvature import PROBLEMS, attack_curvature
from coordinator_free.privacy.evidence import Evidence, Trace
from coordinator_free.privacy.leakage import ALL_BITS, floor_bits
from coordinator_free.privacy.sums import assumed_sizes, attack_sum, bound_bits
from deploy.audit.findings import Finding, Verdict

#: A peer is exposed by this much above its floor, which takes 13% off the variance of a guess.
EXPOSING_BITS = 0.1
#: The solve whose inputs are reported, by preference.
_MAIN_LABELS = ("array", "column sums", "cross products", "column squares")
_WORSENING: tuple[Verdict, ...] = ("protected", "unknown", "curvature-exposed", "exposed")


def judge(evidence: Evidence, all_sealed: bool) -> tuple[list[Finding], list[str]]:
    """A finding for each peer, and notes. `all_sealed`: the job was heard under --encrypt-all."""
    graph = evidence.graph
    traces = [evidence.traces[step] for step in sorted(evidence.traces)]
    floors = floor_bits(graph, evidence.corrupt).tolist()
    if not traces and all_sealed and not evidence.corrupt:
        reason = "every message was sealed"
        findings = [Finding(verdict="protected", reason=reason, leak_bits=0.0, floor_bits=0.0)]
        return findings * graph.size, [
            "Nothing is readable under --encrypt-all, not even the result. Sizes and times show. "
            "This says nothing of what a peer could learn: try --corrupt.",
            *_notes(evidence, traces),
        ]

    found: list[list[Finding]] = [[] for _ in floors]
    main, estimates = _main(traces), [{} for _ in floors]  # type: ignore[var-annotated]
    for trace in traces:
        if trace.plan.problem != "average":
            continue
        guess = attack_sum(graph, trace, evidence.corrupt)
        for peer, floor in enumerate(floors):
            bits, bound = float(guess.bits[peer]), float(guess.bound[peer])
            found[peer].append(_of_sum(evidence, trace, peer, bits, bound, floor))
            if trace is main:
                estimates[peer] = {
                    "estimate": guess.estimate[peer],
                    "inversion": guess.inversion[peer],
                    "estimate_of": trace.plan.label,
                }
    if others := [trace for trace in traces if trace.plan.problem != "average"]:
        for peer, finding in enumerate(_of_optimizations(evidence, others, floors)):
            found[peer].append(finding)
            estimates[peer]["gram_estimate"] = finding.gram_estimate

    missed = None if main or others else "no step that carries the data was readable"
    findings = [
        replace(_worst(own, missed, floor), **estimate)
        for own, floor, estimate in zip(found, floors, estimates, strict=True)
    ]
    for peer in evidence.corrupt:
        reason = "it gave the attacker all that it saw"
        findings[peer] = replace(
            findings[peer], verdict="corrupt", reason=reason, leak_bits=ALL_BITS
        )
    return findings, _notes(evidence, traces)


def _main(traces: list[Trace]) -> Trace | None:
    sums = [
        trace
        for trace in traces
        if trace.plan.problem == "average"
        and not trace.plan.label.startswith("scale")
        and trace.plan.label != "row counts"
    ]
    preferred = (trace for label in _MAIN_LABELS for trace in sums if trace.plan.label == label)
    return next(preferred, sums[-1] if sums else None)


def _of_sum(
    evidence: Evidence, trace: Trace, peer: int, bits: float, bound: float, floor: float
) -> Finding:
    graph, label = evidence.graph, trace.plan.label
    honest = [j for j in graph.neighbours[peer] if j not in evidence.corrupt]
    verdict: Verdict = "exposed"
    if not honest and bits > EXPOSING_BITS:
        reason = "all its neighbours are corrupt, so no mask on it is secret"
    elif bits > floor + EXPOSING_BITS:
        amount = "too little" if trace.plan.deviation else "no"
        reason = f"its input to {label!r} had {amount} noise"
    elif bound > floor + EXPOSING_BITS or not honest:
        verdict = "unknown"
        reason = f"too little was heard to attack {label!r}, whose masks may not hide it"
    else:
        verdict, reason = "protected", "the attack learns next to nothing beyond the sums"
        if graph.size == 2:
            reason = f"from outsiders only: the result gives {graph.names[honest[0]]} its input"
        elif len(honest) == 1:
            reason = f"only while {graph.names[honest[0]]} stays honest"
    return Finding(verdict=verdict, reason=reason, leak_bits=bits, floor_bits=floor)


def _of_optimizations(
    evidence: Evidence, traces: list[Trace], floors: list[float]
) -> list[Finding]:
    """These are never `protected`: no bound holds where the curvature is private."""
    graph, last = evidence.graph, traces[-1]
    regressions = [trace for trace in traces if trace.plan.problem in PROBLEMS]
    bounds = bound_bits(graph, last, evidence.corrupt, assumed_sizes(last.plan))
    findings = []
    for peer, floor in enumerate(floors):
        verdict: Verdict = "unknown"
        reason, gram = f"the audit has no attack on {last.plan.label!r}, a custom problem", None
        if regressions:
            share, gram = attack_curvature(graph, regressions, peer)
            reason = "--method direct leaks, but the attack needs x from it and all its neighbours"
            if share:
                verdict = "curvature-exposed"
                amount = "all" if gram is not None else f"{share:.0%}"
                reason = f"its updates give away {amount} of its XᵀX, whatever the noise"
                if bounds[peer] > floor + EXPOSING_BITS:
                    reason += ", and there is too little to hide its Xᵀy"
        findings.append(
            Finding(
                verdict=verdict, reason=reason, leak_bits=None, floor_bits=floor, gram_estimate=gram
            )
        )
    return findings


def _worst(findings: list[Finding], missed: str | None, floor: float) -> Finding:
    if missed:
        unknown = Finding(verdict="unknown", reason=missed, leak_bits=None, floor_bits=floor)
        findings = [*findings, unknown]
    # Among equals the later solve speaks, as it is nearer to the data.
    worst = max(reversed(findings), key=lambda f: (_WORSENING.index(f.verdict), f.leak_bits or 0))
    bits = [finding.leak_bits for finding in findings if finding.leak_bits is not None]
    return replace(worst, leak_bits=max(bits, default=None))


def _notes(evidence: Evidence, traces: list[Trace]) -> list[str]:
    notes = []
    if evidence.graph.size == 2:
        notes.append("With two peers, each has the other's input: the total less its own.")
    if not traces:
        return notes
    if all(trace.plan.relative for trace in traces):
        size = "as large as their public scale, which is the worst case"
    else:
        size = "of unit variance, or larger where their public scale or the messages show that"
    notes.append(
        f"Bits are for each number, with data {size}.\n"
        "The floor is what the sum over a peer's honest group tells, whatever the noise."
    )
    if traces[-1].result() is None:
        notes.append(
            f"The record ends during {traces[-1].plan.label!r}. The verdicts cover what it holds."
        )
    if any(trace.plan.public.get("column_means") for trace in traces):
        notes.append("With an intercept, XᵀX is that of the features less their pooled means.")
    return notes
