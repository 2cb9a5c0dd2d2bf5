from dataclasses import asdict

from bml.cli.options import Json
from bml.cli.output import print_json, print_table

EXAMPLE = "Example: bml backends --json"


def backends(as_json: Json = False) -> None:
    """Show which backends run here and on what device; for the rest, why not and the fix."""
    from bml.backend.registry import backend_names, status, usual_backend_names

    usual = usual_backend_names()
    statuses = [status(name, self_test=name in usual) for name in backend_names()]
    if as_json:
        print_json([asdict(s) for s in statuses])
        return
    print_table(
        ["backend", "runs here", "device, or why not", "fix"],
        [(s.name, "yes" if s.available else "no", s.device or s.reason, s.fix) for s in statuses],
    )
