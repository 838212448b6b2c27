"""Set each term of each bound to zero in turn, and expect a test to fail.

python -m benchmarks.mutations [WORD ...]

The terms are found in the source: each value that enters a `Budget`, and the effect of each
`Simplification` and of each `MovedPoles`. So a new term is checked without being listed here.
"""

import argparse
import ast
import contextlib
import io
import sys
from collections import defaultdict
from importlib.machinery import PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any

import pytest
from threadpoolctl import threadpool_limits

PACKAGE = Path(__file__).parents[1] / "sparsemor"
TESTS = ["terms", "algorithm_terms", "near_zero", "simplifications", "weak_dissipation"]

#: Parts of terms that need a test of their own: the file, and code in which « marks the part.
PARTS = [
    ("reduction/method_selection.py", "least, «reference.distance("),
    ("bounds/krylov_remainder.py", "gram + «(1 + 1 / _SPLIT)"),
    ("bounds/dissipativity/semidefinite.py", "backward_error=«SEMIDEFINITE_RAISE"),
    ("bounds/dissipativity/semidefinite.py", "shared + «_beside_mirror_images("),
    ("bounds/dissipativity/few_directions.py", "return 1 + «size * (peak"),
    ("second_order/remainder.py", "fraction = «basis.lost"),
    ("second_order/lanczos_basis.py", "return «skew_K"),
    ("second_order/lanczos_basis.py", "np.asarray(«self.stiffness.product_error"),
    ("second_order/lanczos_basis.py", "skew_D + «(self.damping.misfit"),
    ("reduction/surrogates/kept_poles.py", "terms = «y @ change"),
    ("reduction/surrogates/kept_poles.py", "rounding + «EPS * sensitivities"),
    ("reduction/attempts/superelement.py", "uncertainty = «EPS"),
]


class Terms(ast.NodeTransformer):
    """Multiplies each term by `_mutation(name)`, and lists the names."""

    def __init__(self, file: str) -> None:
        self.file, self.names = file, []

    def _factor(self, node: ast.expr) -> str:
        self.names.append(f"{self.file}:{node.lineno} {ast.unparse(node)[:60]}")
        return f"_mutation({self.names[-1]!r})"

    def _scaled(self, value: ast.expr) -> ast.expr:
        code = f"{self._factor(value)} * ({ast.unparse(value)})"
        return ast.copy_location(ast.parse(code, mode="eval").body, value)

    def visit_Call(self, node: ast.Call) -> ast.Call:
        self.generic_visit(node)
        name, given = getattr(node.func, "id", getattr(node.func, "attr", "")), node.args
        if name == "Budget" and given and isinstance(given[0], ast.Dict):
            given[0].values = [self._scaled(value) for value in given[0].values]
        elif (name, len(given)) in (("plus", 2), ("at_least", 1)):
            given[-1] = self._scaled(given[-1])
        elif name == "Simplification" and len(given) > 1:
            given[1] = self._scaled(given[1])
        elif name == "MovedPoles":
            change = ast.unparse(given[1])
            code = f"lambda s: {change}(s) if {self._factor(given[1])} else 0 * s.real"
            given[1] = ast.parse(code, mode="eval").body
        return node


def instrumented(path: Path) -> tuple[ast.Module, list[str]]:
    """The module with a factor on each of its terms, and their names."""
    file, text = path.relative_to(PACKAGE).as_posix(), path.read_text()
    terms = Terms(file)
    for marked in (marked for where, marked in PARTS if where == file):
        if text.count(original := marked.replace("«", "")) != 1:
            raise LookupError(f"{file} does not hold {original!r} exactly once.")
        terms.names.append(f"{file} {marked}")
        text = text.replace(original, marked.replace("«", f"_mutation({terms.names[-1]!r}) * "))
    return ast.fix_missing_locations(terms.visit(ast.parse(text))), terms.names


def all_terms() -> list[str]:
    return [name for path in sorted(PACKAGE.rglob("*.py")) for name in instrumented(path)[1]]


class Mutation:
    """Imports the package with its terms instrumented, and follows the tests as a plug-in."""

    def __init__(self) -> None:
        self.zeroed: str | None = None
        #: For each term, the tests that reach it; and the seconds that each test takes.
        self.reached: dict[str, set[str]] = defaultdict(set)
        self.seconds: dict[str, float] = {}
        self._test = self._failure = None

    def __call__(self, name: str) -> int:
        self.reached[name].add(self._test)
        return int(name != self.zeroed)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if not name.startswith("sparsemor.") or not (spec := PathFinder.find_spec(name, path)):
            return None
        mutation = self

        class Loader(SourceFileLoader):
            def exec_module(self, module: Any) -> None:
                module._mutation = mutation
                exec(compile(instrumented(Path(self.path))[0], self.path, "exec"), vars(module))

        spec.loader = Loader(name, spec.origin)
        return spec

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        self._test = nodeid

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.when == "call":
            self.seconds.setdefault(report.nodeid, report.duration)
        self._failure = report.nodeid if report.failed else self._failure

    def first_failure(self, zeroed: str | None, tests: list[str]) -> str | None:
        self.zeroed, self._failure = zeroed, None
        with contextlib.redirect_stdout(io.StringIO()) as output:
            status = pytest.main(["-x", "--tb=no", "-p", "no:cacheprovider", *tests], [self])
        if status and self._failure is None:
            raise RuntimeError(output.getvalue())
        return self._failure


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the terms whose names hold one of these")
    words = parser.parse_args().words or [""]
    names = [name for name in all_terms() if any(word in name for word in words)]
    sys.meta_path.insert(0, mutation := Mutation())
    import sparsemor  # noqa: F401  (its libraries must be loaded for the limit on threads)

    missed = 0
    with threadpool_limits(1):
        if failure := mutation.first_failure(None, [f"tests/bounds/test_{x}.py" for x in TESTS]):
            print(f"{failure} fails with every term in place.")
            return 2
        for name in names:
            tests = sorted(mutation.reached[name] - {None}, key=mutation.seconds.get)
            failure = mutation.first_failure(name, tests) if tests else None
            missed += failure is None
            print(f"{name}: {failure or 'NO TEST FAILS'}", flush=True)
    print(f"{len(names) - missed} of {len(names)} terms are needed by a test.")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
