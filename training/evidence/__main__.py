"""Measures the built-in models through a running `gyre serve`, and updates docs/evidence.md."""

import argparse

from training.evidence import adding, solving
from training.evidence.client import Client

SECTIONS = {
    "exits": adding.exits,
    "kv": adding.kv,
    "speculation": adding.speculation,
    "headline": solving.headline,
    "policies": solving.policies,
    "beams": solving.beams,
    "depth": solving.depth,
    "restarts": solving.restarts,
    "guidance": solving.guidance,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training.evidence", description=__doc__)
    parser.add_argument("--url", default="http://127.0.0.1:8000", help="an otherwise idle server")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    arguments = parser.parse_args()
    client = Client(arguments.url)
    for section in arguments.only:
        SECTIONS[section](client)


if __name__ == "__main__":
    main()
