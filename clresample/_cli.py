"""The `clresample` command."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

from . import __version__
from ._runtime.devices import DeviceError, all_devices, default_queue, describe, obstacle


def _devices(_: argparse.Namespace) -> int:
    default, failure = None, None
    try:
        default = default_queue().device
    except DeviceError as error:
        failure = error
    for choice, device in all_devices():
        print(f"{'*' if device == default else ' '} {choice}  {describe(device)}")
        reason = obstacle(device)
        if reason:
            print(f"       unusable: {reason}")
    if failure:
        raise failure
    print("* is the default. To choose another, set PYOPENCL_CTX to its number.")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="clresample", description="Resampling on OpenCL devices.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    devices = commands.add_parser("devices", help="list the devices, and mark the default")
    devices.set_defaults(run=_devices)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        return int(arguments.run(arguments))
    except (DeviceError, ValueError, OSError) as error:
        print(f"clresample: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
