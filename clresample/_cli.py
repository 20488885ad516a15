"""The `clresample` command."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

from . import __version__
from ._checks.bench import bench
from ._checks.report import check
from ._runtime.devices import default_queue, open_queue, survey
from ._runtime.errors import DeviceError
from ._runtime.hardware import describe, has_fp64
from ._runtime.parameters import FAMILIES
from ._tuning.tune import tune


def _devices(_: argparse.Namespace) -> int:
    """List and try every device, and mark the default one."""
    default, failure = None, None
    try:
        default = default_queue().device
    except DeviceError as error:
        failure = error
    installed, has_float64 = survey(), False
    for choice, device in installed.devices:
        print(f"{'*' if device == default else ' '} {choice}  {describe(device)}", flush=True)
        try:
            if device != default:
                open_queue(device)
            has_float64 |= has_fp64(device)
        except DeviceError as error:
            print(f"       unusable: {error}")
    for reason in installed.failures:
        print(f"  Not in use: {reason}")
    if not failure and not has_float64:
        print(f"No device that works has fp64, which float64 needs. {installed.advice()}".strip())
    if not failure:
        print("* is the default. To choose another, set PYOPENCL_CTX to its number.")
    print('If a device is missing or a call aborts, see "Troubleshooting" in docs/devices.md.')
    if failure:
        raise failure
    return 0


def _check(arguments: argparse.Namespace) -> int:
    return 0 if check(default_queue(), arguments.small) else 1


def _bench(arguments: argparse.Namespace) -> int:
    return 0 if bench(default_queue(), arguments.particles) else 1


def _tune(arguments: argparse.Namespace) -> int:
    options = {name: getattr(arguments, name) for name in ("quick", "overwrite", "csv", "plot")}
    tune(arguments.families + arguments.family, **options)
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="clresample", description="Resampling on OpenCL devices.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    devices = commands.add_parser("devices", help="try each device, and mark the default")
    devices.set_defaults(run=_devices)

    checking = commands.add_parser("check", help="compare the device's results with known ones")
    checking.add_argument("--small", action="store_true", help="leave out the large cases")
    checking.set_defaults(run=_check)

    timing = commands.add_parser("bench", help="time the main jobs beside a copy on the device")
    timing.add_argument("--particles", type=int, default=2**22, metavar="N", help="default: 2^22")
    timing.set_defaults(run=_bench)

    tuning = commands.add_parser("tune", help="find and store the fastest launch parameters")
    add = tuning.add_argument
    add("families", nargs="*", metavar="FAMILY", help=f"any of {', '.join(FAMILIES)}")
    add("--family", action="append", default=[], help="the same, as an option")
    add("--quick", action="store_true", help="fewer candidates; float32, large rows")
    add("--overwrite", action="store_true", help="set an unusable file aside")
    add("--csv", metavar="FILE", help="write all measurements")
    add("--plot", metavar="FILE", help="plot them (needs matplotlib)")
    tuning.set_defaults(run=_tune)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status."""
    arguments = _parser().parse_args(argv)
    try:
        return int(arguments.run(arguments))
    except (DeviceError, ValueError, OSError) as error:
        print(f"clresample: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("clresample: interrupted", file=sys.stderr)
        return 130
