"""What a conformance run found."""

from dataclasses import dataclass, field
from typing import Literal

Verdict = Literal["pass", "fail", "skip"]


@dataclass(frozen=True)
class Result:
    case: str
    backend: str
    verdict: Verdict
    compared_with: str = ""
    detail: str = ""
    """The first difference, or the reason for a skip."""
    reproduce: str = ""


@dataclass(frozen=True)
class Entrant:
    """A backend in the report."""

    name: str
    evidence: Literal["hardware", "emulated", "skipped"]
    detail: str
    """Its device, or why it was skipped and the fix."""
    required: bool = False


@dataclass
class Report:
    backends: list[Entrant]
    results: list[Result] = field(default_factory=list)

    def count(self, verdict: Verdict) -> int:
        return sum(result.verdict == verdict for result in self.results)

    def problems(self) -> list[str]:
        """Every reason why the run counts as a failure."""
        problems = [
            f"{r.backend} fails {r.case} against {r.compared_with}: {r.detail}\n"
            f"  Reproduce with: {r.reproduce}"
            for r in self.results
            if r.verdict == "fail"
        ]
        compared = {result.backend for result in self.results if result.verdict != "skip"}
        for entrant in self.backends:
            if entrant.required and entrant.name not in compared:
                why = entrant.detail if entrant.evidence == "skipped" else "it ran no case"
                problems.append(f"{entrant.name} is required, but was skipped: {why}")
        if not compared:
            problems.append("nothing was compared")
        return problems
