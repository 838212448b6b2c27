"""Set each term of each proved bound to zero, in a copy of the package, and expect a test to fail.

python -m benchmarks.mutations [NAME ...]
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]
TESTS = ["tests/bounds/test_terms.py", "tests/bounds/test_simplifications.py"]
TESTS += ["tests/bounds/test_weak_dissipation.py"]
ADI, KRYLOV = "bounds/adi_remainder.py", "bounds/krylov_remainder.py"
DENSE, LANCZOS = "reduction/surrogates/dense.py", "reduction/surrogates/lanczos.py"
SEMIDEFINITE, FEW = "bounds/dissipativity/semidefinite.py", "bounds/dissipativity/few_directions.py"
SELECTION, LEFT_OUT = "reduction/selection.py", "bounds/left_out.py"

#: For each term: its file, and a piece of its code in which « marks where "0 * " goes.
TERMS = {
    "truncation": (SELECTION, "Term.TRUNCATION, «distance"),
    "direct distance": (SELECTION, "least, «reference.distance("),
    "direct bound of a small model": (SELECTION, "at_least(«max(direct"),
    "error at sharp peaks": (SELECTION, "at_least(«_BESIDE_PEAK"),
    "rounding in the model": (SELECTION, "Term.MODEL_ROUNDING, «rounding"),
    "rounding in products": ("bounds/budget.py", "PRODUCT_ROUNDING: «_PRODUCT"),
    "ADI remainder": (ADI, "Term.REMAINDER: «remainder"),
    "ADI inexact solves": (ADI, "norms[k] += «reach"),
    "ADI asymmetry": (ADI, "Term.ASYMMETRY: «self"),
    "ADI rounding in solves": (ADI, "Term.SOLVE_ROUNDING: «self"),
    "Krylov remainder": (KRYLOV, "Term.REMAINDER: «remainder"),
    "Krylov drift of the static solve": (KRYLOV, "gram + «(1 + 1 / _SPLIT)"),
    "Krylov asymmetry": (KRYLOV, "Term.ASYMMETRY: «self"),
    "Krylov rounding in solves": (KRYLOV, "Term.SOLVE_ROUNDING: «self"),
    "Krylov rounding in the projection": (KRYLOV, "Term.PROJECTION_ROUNDING: «self"),
    "ADI kept poles": (ADI, "Term.SPLITTING: «self"),
    "Krylov kept poles": (KRYLOV, "Term.SPLITTING: «self"),
    "raised diagonal": (SEMIDEFINITE, "backward_error=«SEMIDEFINITE_RAISE"),
    "amplification of few directions": (FEW, "return 1 + «size * (peak"),
    "dense rounding in the projection": (DENSE, "Term.PROJECTION_ROUNDING: «10"),
    "dense error of the Schur form": (DENSE, "Term.MEASURED, «4"),
    "dense error at the samples": ("reduction/surrogates/base.py", "Term.MEASURED, «sampled_error"),
    "Lanczos remainder": (LANCZOS, "Term.REMAINDER, «remainder"),
    "Lanczos dropped directions": ("second_order/remainder.py", "fraction = «basis.lost"),
    "Lanczos rounding in solves": (LANCZOS, "Term.SOLVE_ROUNDING, «2"),
    "Lanczos rounding in the projection": (LANCZOS, "return «float((la.norm(changes"),
    "skew parts": ("second_order/lanczos_basis.py", "return «skew_K"),
    "misfit of the damping": ("second_order/lanczos_basis.py", "skew_D + «(self.damping.misfit"),
    "skew parts, for many outputs": ("second_order/fields.py", "np.asarray(«size * states"),
    "raised masses": (LEFT_OUT, "effect = «_effect(model, [nothing, nothing, masses]"),
    "weak damping of rigid-body modes": (LEFT_OUT, "effect = «_effect(model, [nothing, coupling"),
    "penalties and supports": ("reduction/simplifications.py", "elimination.name, «height"),
}


def first_failure(name: str | None) -> str | None:
    """The test that fails with this term set to zero; with None, nothing is changed."""
    with tempfile.TemporaryDirectory() as folder:
        for part in ("sparsemor", "tests"):
            shutil.copytree(ROOT / part, Path(folder, part))
        shutil.copy(ROOT / "pyproject.toml", folder)
        if name is not None:
            path, marked = Path(folder, "sparsemor", TERMS[name][0]), TERMS[name][1]
            text, original = path.read_text(), marked.replace("«", "")
            if text.count(original) != 1:
                raise LookupError(f"{path.name} does not hold {original!r} exactly once.")
            path.write_text(text.replace(original, marked.replace("«", "0 * ")))
        done = subprocess.run(
            [sys.executable, "-m", "pytest", "-x", "--tb=no", "-rf", *TESTS],
            cwd=folder,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
            check=False,
        )
    failures = [line.split()[1] for line in done.stdout.splitlines() if line.startswith("FAILED")]
    if done.returncode and not failures:
        raise RuntimeError(done.stdout + done.stderr)
    return failures[0] if failures else None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="terms; default all")
    names = parser.parse_args().names or list(TERMS)
    if unknown := set(names) - TERMS.keys():
        parser.error(f"no term {unknown.pop()!r}; choose from {', '.join(TERMS)}")
    missed = 0
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        failures = pool.map(first_failure, [None, *names])
        if (failure := next(failures)) is not None:
            print(f"{failure} fails with every term in place.")
            return 2
        for name, failure in zip(names, failures, strict=True):
            missed += failure is None
            print(f"{name}: {failure or 'NO TEST FAILS'}", flush=True)
    print(f"{len(names) - missed} of {len(names)} terms are needed by a test.")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
