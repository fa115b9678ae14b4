"""What Ray runs on the head for a job: `python -m gradnet_platform._cli.on_cluster WHAT`.

WHAT is `work`, for a problem or a campaign, or `doctor` or `gpus`, for `gradnet doctor`.
"""

import sys
from dataclasses import asdict

from gradnet_platform._cli import exit_on_error
from gradnet_platform._cli.doctor import examine_here
from gradnet_platform._jobs.driver import run_job
from gradnet_platform._jobs.request import JobRequest, report


def main(what: str) -> int:
    if what == "work":
        return run_job(JobRequest.received())
    findings = []
    for finding in examine_here("auto", gpus=what == "gpus"):
        print(finding, flush=True)
        findings.append(finding)
    report({"findings": [asdict(finding) for finding in findings]})
    return int(not all(finding.ok for finding in findings))


if __name__ == "__main__":
    with exit_on_error():
        sys.exit(main(*sys.argv[1:]))
