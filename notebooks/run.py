"""Execute the notebooks with this interpreter. The exit status is 1 if any of them fails.

python notebooks/run.py [--short] [--output DIR] [name ...]
"""

import argparse
import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

HERE = Path(__file__).resolve().parent


def execute(path, output, timeout):
    """Whether the notebook ran to its end. The stored notebook is left as it is."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=timeout, resources={"metadata": {"path": str(HERE)}})
    # An installed kernel named python3 may belong to another environment.
    client.create_kernel_manager().kernel_spec.argv[0] = sys.executable
    try:
        client.execute(cleanup_kc=True)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        print(error, file=sys.stderr)
        return False
    finally:
        if output is not None:
            nbformat.write(notebook, output / path.name)
    return True


def main():
    notebooks = {path.stem: path for path in sorted(HERE.glob("*.ipynb"))}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(notebooks)}; by default all")
    parser.add_argument(
        "--short", action="store_true", help="set DPALM_JAX_SHORT=1, for fewer and smaller runs"
    )
    parser.add_argument("--output", type=Path, metavar="DIR", help="where to write copies with their outputs")
    parser.add_argument("--timeout", type=int, default=600, help="the limit for one cell, in seconds")
    arguments = parser.parse_args()
    names = [Path(name).stem for name in arguments.names] or list(notebooks)
    if unknown := set(names) - set(notebooks):
        parser.error(f"unknown notebooks {sorted(unknown)}; choose from {', '.join(notebooks)}")
    if arguments.output is not None:
        if arguments.output.resolve() == HERE:
            parser.error("--output would overwrite the stored notebooks; choose another folder")
        arguments.output.mkdir(parents=True, exist_ok=True)
    if arguments.short:
        os.environ["DPALM_JAX_SHORT"] = "1"

    failures = 0
    for name in names:
        start = time.perf_counter()
        passed = execute(notebooks[name], arguments.output, arguments.timeout)
        print(f"{name}: {'ok' if passed else 'FAILED'} in {time.perf_counter() - start:.0f} s", flush=True)
        failures += not passed
    return int(failures > 0)


if __name__ == "__main__":
    raise SystemExit(main())
