"""Runs the code of the manual, for the tests and to draw its figures.

    python docs/run_pages.py [PAGE ...]    writes the figures, and the output that the pages show

The `sh` and `python` blocks of a page run in their order, in one empty folder with a copy of
`data`. A `text` block right after one of them is its output.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
FIGURES = DOCS / "figures"
_BLOCK = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?:\n```text\n(?P<output>(?:(?!```).*\n)*)```\n)?",
    re.M,
)
_SEPARATOR = "-- end of a block --\n"
_NUMBER = re.compile(r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?")
# Timings, the solver and the last digits differ between machines. So do the smallest terms of a
# bound, and the frequencies at which a sweep lands.
_VARYING = re.compile(r"^(time|its terms):.*|pardiso|cholmod|superlu| at ω = .*", re.M)
_RTOL = 0.05


@dataclass(frozen=True)
class Block:
    language: str
    code: str
    output: str | None


def blocks(page: Path) -> list[Block]:
    return [Block(**match.groupdict()) for match in _BLOCK.finditer(page.read_text())]


def run(page: Path, folder: Path) -> list[str]:
    """What each block prints."""
    shutil.copytree(ROOT / "data", folder / "data")
    shutil.copytree(ROOT / "examples", folder / "examples")
    lines = ["import subprocess as _subprocess"]
    for block in blocks(page):
        shell = f"_subprocess.run(['sh', '-ec', {block.code!r}], check=True)"
        lines += [block.code if block.language == "python" else shell]
        lines += [f"print({_SEPARATOR!r}, end='', flush=True)"]
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "MPLBACKEND": "Agg",
        "MATPLOTLIBRC": str(FIGURES / "matplotlibrc"),
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
    }
    command = [sys.executable, "-c", "\n".join(lines)]
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise RuntimeError(f"{page.name} has failed:\n{done.stdout}{done.stderr}")
    return done.stdout.split(_SEPARATOR)[:-1]


def agrees(shown: str, printed: str) -> bool:
    """Whether the words are the same, whole numbers too, and other numbers nearly so."""
    texts = [_VARYING.sub("", text) for text in (shown, printed)]
    if _NUMBER.sub("#", texts[0]).split() != _NUMBER.sub("#", texts[1]).split():
        return False
    return all(
        a == b if a.isdigit() else abs(float(a) - float(b)) <= _RTOL * abs(float(b))
        for a, b in zip(*map(_NUMBER.findall, texts), strict=True)
    )


def renew(page: Path) -> None:
    text = page.read_text()
    with tempfile.TemporaryDirectory() as folder:
        outputs = iter(run(page, Path(folder)))
        for figure in Path(folder).glob("*.png"):
            if f"figures/{figure.name}" in text:
                shutil.copy(figure, FIGURES)

    def with_output(match: re.Match[str]) -> str:
        printed, whole = next(outputs), match[0]
        if match["output"] is None:
            return whole
        return f"{whole[: match.start('output') - match.start()]}{printed}```\n"

    page.write_text(_BLOCK.sub(with_output, text))


if __name__ == "__main__":
    for name in sys.argv[1:] or PAGES:
        renew(Path(name))
