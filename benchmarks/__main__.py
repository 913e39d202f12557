"""Prints the tables of docs/benchmarks.md: all of them, or those that are named."""

import argparse
import logging

from .tables import TABLES

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
names = parser.parse_args().tables or list(TABLES)
if unknown := set(names) - set(TABLES):
    parser.error(f"there is no table {unknown.pop()}; choose from {', '.join(TABLES)}")
logging.disable(logging.WARNING)
for name in names:
    print(f"\n## {name}\n")
    for index, row in enumerate(TABLES[name]()):
        if index == 0:
            print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        print("| " + " | ".join(map(str, row.values())) + " |", flush=True)
