"""Prints the tables of docs/benchmarks.md: all of them, or those that are named.

What has been measured on the package's present source is stored, and is not measured again.
"""

import argparse
import logging
import sys

from .store import Store
from .tables import QUICK, TABLES

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
parser.add_argument("--quick", action="store_true", help="only the README's figures")
parser.add_argument("--again", action="store_true", help="measure anew what is stored")
arguments = parser.parse_args()
tables = QUICK if arguments.quick else TABLES
names = arguments.tables or list(tables)
if unknown := set(names) - set(tables):
    parser.error(f"there is no table {unknown.pop()}; choose from {', '.join(tables)}")
logging.disable(logging.WARNING)
store = Store(arguments.again)
print(f"Measurements are kept in {store.folder}", file=sys.stderr)
for name in names:
    print(f"\n## {name}\n")
    for index, row in enumerate(tables[name](store)):
        if index == 0:
            print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        print("| " + " | ".join(map(str, row.values())) + " |", flush=True)
