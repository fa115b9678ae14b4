"""Print the benchmark table: `python -m benchmarks [SUITE ...] [--quick]`."""

import argparse
import pkgutil
from importlib import import_module

from benchmarks import suites
from benchmarks.measure import Row

_HEAD = "| work | who | quality | seconds | ms a step | peak MB | ratio |\n" + "| --- " * 7 + "|"


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _line(row: Row) -> str:
    per_step = 1000 * row.seconds / row.steps if row.seconds and row.steps else None
    numbers = [_number(value) for value in (row.seconds, per_step, row.megabytes)]
    return "| " + " | ".join([row.work, row.who, row.quality, *numbers, row.versus]) + " |"


def main() -> None:
    names = [
        module.name for module in pkgutil.iter_modules(suites.__path__) if module.name[0] != "_"
    ]
    parser = argparse.ArgumentParser(
        description="Measure GradNet Platform and its peers in one run."
    )
    parser.add_argument("suite", nargs="*", help=f"any of {', '.join(names)}; all by default")
    parser.add_argument("--quick", action="store_true", help="leave out the rows that take minutes")
    options = parser.parse_args()
    if unknown := set(options.suite) - set(names):
        parser.error(f"no suite is called {unknown.pop()!r}. Choose from {', '.join(names)}.")
    print(_HEAD)
    for name in options.suite or names:
        print(_line(Row(f"**{name}**", "", "")))
        for row in import_module(f"benchmarks.suites.{name}").rows(options.quick):
            print(_line(row), flush=True)


if __name__ == "__main__":
    main()
