"""python -m deploy.cluster.inside SERVICE"""

import sys

from deploy.cluster.inside import board
from deploy.cluster.plan import REPORT, SETUP, TAP
from deploy.cluster.script import run_script


def serve(service: str) -> None:
    """Each container imports only its own part."""
    if service == SETUP:
        from deploy.cluster.inside.setup import set_up

        set_up()
        return
    with board.present(service):
        if service == TAP:
            from deploy.cluster.inside.tap import be_tap

            be_tap(board.read_plan())
        elif service == REPORT:
            from deploy.cluster.inside.report import report

            report(board.read_plan())
        else:
            from deploy.cluster.inside.site import be_site

            be_site(board.read_plan(), service)


if __name__ == "__main__":
    run_script(lambda: serve(sys.argv[1]))
