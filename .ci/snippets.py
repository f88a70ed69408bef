"""Run the Python of the README, the manual, the docstrings, the notebooks and the short examples.

Each source gets a process and an empty folder. Arguments narrow the run to the names they match.
"""

import ast
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SHORT_EXAMPLES = ("bounds", "calibration", "first_passage", "jumps")
IMPORTS = "import jax, jax.numpy as jnp, jaxswitch as jsw\nfrom jaxswitch import calibrate\n"
NOTEBOOK = "import nbclient, nbformat; nbclient.execute(nbformat.read({!r}, 4), timeout=900)"


def blocks(text: str) -> str:
    found = re.findall(r"^ *```python\n(.*?)^ *```", text, re.M | re.S)
    return "\n".join(map(textwrap.dedent, found))


def strings(path: Path) -> str:
    nodes = ast.walk(ast.parse(path.read_text("utf-8")))
    return "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))


def sources() -> dict[str, str]:
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    found = {path.name: blocks(path.read_text("utf-8")) for path in pages}
    package = "\n".join(map(strings, sorted(ROOT.glob("jaxswitch/**/*.py"))))
    found["docstrings"] = IMPORTS + blocks(package)
    for name in SHORT_EXAMPLES:
        found[f"{name}.py"] = (ROOT / "examples" / f"{name}.py").read_text("utf-8")
    for path in ROOT.glob("examples/notebooks/*.ipynb"):
        found[path.name] = NOTEBOOK.format(str(path))
    return {name: code for name, code in sorted(found.items()) if code}


def passes(name: str, code: str) -> bool:
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "snippet.py").write_text(code, "utf-8")
        environment = os.environ | {"MPLBACKEND": "Agg"}
        done = subprocess.run(
            [sys.executable, "snippet.py"],
            cwd=folder,
            env=environment,
            capture_output=True,
            text=True,
        )
    ok = done.returncode == 0 and "AccuracyWarning" not in done.stderr
    print(f"{'ok' if ok else 'FAILED':6} {name} ({time.perf_counter() - start:.0f} s)", flush=True)
    if not ok or sys.argv[1:]:
        print(done.stdout, done.stderr, flush=True)
    return ok


if __name__ == "__main__":
    chosen = {n: code for n, code in sources().items() if re.search("|".join(sys.argv[1:]), n)}
    with ThreadPoolExecutor(2) as pool:
        sys.exit(not all(list(pool.map(passes, chosen, chosen.values()))))
