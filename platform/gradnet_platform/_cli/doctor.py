"""`gradnet doctor`."""

import typer

from gradnet_platform._cli.options import Address, Json


def doctor(address: Address = None, as_json: Json = False) -> None:
    """Check Ray, each node's devices and MLflow, and say what to mend."""
    from dataclasses import asdict

    from gradnet_platform._atomic import to_json
    from gradnet_platform._cluster.health import examine

    findings = list(examine(address))
    if as_json:
        print(to_json([asdict(finding) for finding in findings]))
    else:
        for finding in findings:
            print(f"{'ok  ' if finding.ok else 'MEND'}  {finding.part}: {finding.text}")
    if not all(finding.ok for finding in findings):
        raise typer.Exit(1)
