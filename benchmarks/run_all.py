"""Rerun every benchmark, one at a time, and keep what each prints in benchmarks/results/.

    python benchmarks/run_all.py [NAME...]

Needs the benchmarks extra, MSCAPPS_DATA and an otherwise idle machine.
"""

import subprocess
import sys
from pathlib import Path

from common import RESULTS, data_folder, result_path


def main() -> None:
    arguments = {
        "simulations": [],
        "held_out": [],
        "tissue": [],
        "conditions": [],
        "regions": [],
        "plots": [],
        "brain": [data_folder(), "--figure", result_path("brain-paper.png")],
        "brain_groups": [],
        "brain_comparison": [],
        "images": ["all", "--figures", RESULTS],
        "series": [],
        "speed": [],
        "counts": [],
        "large": [],
        "reading": [],
        "choosing": [],
    }
    names = sys.argv[1:] or list(arguments)
    if unknown := set(names) - set(arguments):
        sys.exit(f"There is no benchmark {', '.join(sorted(unknown))}. Choose from {', '.join(arguments)}.")
    failed = []
    for name in names:
        log = result_path(f"{name}.txt")
        print(f"Running {name}, into {log}", flush=True)
        with log.open("w") as output:
            command = [sys.executable, Path(__file__).with_name(f"{name}.py"), *arguments[name]]
            if subprocess.run(command, stdout=output).returncode:
                failed.append(name)
    sys.exit(f"These failed: {', '.join(failed)}." if failed else 0)


if __name__ == "__main__":
    main()
