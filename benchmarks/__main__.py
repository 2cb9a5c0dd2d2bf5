"""`bml bench --json` with the textbook baseline and the yardsticks added: python -m benchmarks."""

import argparse

from benchmarks.rivals import rivals
from bml._util.errors import InputError
from bml.cli.bench import exit_if_failed, measure, show

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--size", action="append", metavar="L,...", help="lattice sides in cells")
parser.add_argument("--threads", type=int, metavar="N", help="most CPU threads to use")
parser.add_argument("--quick", action="store_true", help="fewer sizes and shorter runs")
options = parser.parse_args()
try:
    benchmark = measure(options.size, None, options.threads, options.quick, rivals())
except InputError as error:
    parser.error(str(error))
show({"this machine": benchmark}, as_json=True)
exit_if_failed(benchmark, every_entrant_required=False)
