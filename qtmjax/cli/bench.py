"""Measure how fast this device steps machines and trains agents."""

import argparse
import json

from qtmjax.cli import common, process


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    common.add_device(parser)


def run(parsed: argparse.Namespace) -> None:
    process.use_cores(large=True)

    from qtmjax.api import bench

    report = bench.bench(parsed.device)
    print(json.dumps(report) if parsed.json else bench.as_text(report))
