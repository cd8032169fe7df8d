"""Take a design to the printer: check it, then write its files with a dose-test plate.

Copy this script and enter your own process and calibration below.
"""

import argparse
import sys
from pathlib import Path

from mielab import MielabError, PlateSettings, check_design, export_design

PROCESS = None  # The design's own, or a name, or your copy of a file in processes/.
LASER_POWER_PERCENT = None  # The job cannot run until these two are set, here or in the job file.
SCAN_SPEED_UM_PER_S = None
PLATE = PlateSettings(powers_percent=(80, 90, 100, 110, 120), copies=2)


def main(arguments: argparse.Namespace) -> None:
    checked = check_design(arguments.design, process=PROCESS)
    for finding in checked.findings:
        print(finding)
    if not checked.printable:
        sys.exit(f"{arguments.design} cannot be printed with {checked.process}.")

    result = export_design(
        arguments.design,
        arguments.out,
        formats=("stl", "gwl"),
        process=PROCESS,
        laser_power_percent=LASER_POWER_PERCENT,
        scan_speed_um_per_s=SCAN_SPEED_UM_PER_S,
        plate=PlateSettings(powers_percent=(90, 110), copies=1) if arguments.quick else PLATE,
        data=arguments.data,
        as_printed=not arguments.quick,
        overwrite=arguments.overwrite,
    )
    if printed := result.as_printed:
        print(f"As printed, on {printed.data_name}: {printed.accuracy:.4f}.")
        print(f"The stated tolerances cost at most {printed.worst_stated_loss:.4f}.")
    print(f"{len(result.files)} files and export.json are in {result.folder}.", *result.notes, sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("design", nargs="?", default=Path(__file__).parent / "designs" / "mnist-resin.h5")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for the files")
    parser.add_argument("--data", metavar="PATH", help="images for the as-printed accuracy")
    parser.add_argument("--quick", action="store_true", help="a small plate, and no solving")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier export")
    try:
        main(parser.parse_args())
    except MielabError as error:
        sys.exit(f"Error: {error}")
