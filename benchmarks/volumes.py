"""Three-dimensional finite-element models, by loose solves. Prints a Markdown table.

python -m benchmarks.volumes [CASE ...]
"""

import sys

from benchmarks import cases
from benchmarks.compare import run

COLUMNS = ("Case", "Order", "Seconds", "Yardsticks", "Peak GB", "Bound", "Error / bound")


def main(names: list[str]) -> None:
    yardstick = run("yardstick")["seconds"]
    print(f"One yardstick is {yardstick:.1f} s.\n")
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    for name in names or cases.VOLUMES:
        figures = run("verified" if name.endswith("100k") else "ours", name)
        report, seconds, error = figures["report"], figures["seconds"], figures["error"]
        print(
            f"| {name} | {report['order']} | {seconds:.0f} | {seconds / yardstick:.1f} | "
            f"{figures['memory'] / 1e9:.1f} | {report['bound_kind']} | "
            f"{'' if error is None else f'{error:.2f}'} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
