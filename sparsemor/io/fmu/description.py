"""modelDescription.xml. Users' names go here, as attribute text, and nowhere into the code."""

import re
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from sparsemor.io.explicit import Explicit
from sparsemor.version import __version__

# A solver's absolute tolerance is a fraction of this. Most states stay well below their largest
# size.
NOMINAL = 0.01
_UNWRITABLE = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def description(
    model: Explicit,
    inputs: list[str],
    outputs: list[str],
    name: str,
    guid: str,
    remarks: list[str],
    parameters: dict[str, list[float]],
) -> bytes:
    """Each parameter comes with its lowest, its default and its highest value."""
    root = Element(
        "fmiModelDescription", fmiVersion="2.0", modelName=name, guid=guid,
        description=" ".join(["A linear model.", *remarks]),
        generationTool=f"sparsemor {__version__}",
        variableNamingConvention="flat", numberOfEventIndicators="0",
    )  # fmt: skip
    for kind, more in (
        ("ModelExchange", {}),
        ("CoSimulation", {"canHandleVariableCommunicationStepSize": "true"}),
    ):
        interface = SubElement(
            root,
            kind,
            more,
            modelIdentifier=name,
            canGetAndSetFMUstate="true",
            canNotUseMemoryManagementFunctions="true",
        )
        SubElement(SubElement(interface, "SourceFiles"), "File", name="unit.c")
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    if (decays := -np.linalg.eigvals(model.A).real).max(initial=0) > 0:
        duration = 5 / decays[decays > 1e-14 * decays.max()].min()
        SubElement(
            root, "DefaultExperiment", startTime="0", stopTime=f"{duration:.2g}", tolerance="1e-7"
        )
    m, p, n = len(inputs), len(outputs), len(model.A)
    kinds = [({"causality": "input"}, {"start": "0"})] * m + [({"causality": "output"}, {})] * p
    kinds += [({"initial": "exact"}, {"start": "0", "nominal": str(NOMINAL)})] * n
    kinds += [({}, {"derivative": str(m + p + k + 1)}) for k in range(n)]
    kinds += [
        (
            {"causality": "parameter", "variability": "tunable"},
            dict(zip(("min", "start", "max"), map(repr, limits), strict=True)),
        )
        for limits in parameters.values()
    ]
    states = [f"x{k + 1}" for k in range(n)]
    names = _distinct([*parameters, *inputs, *outputs, *states, *(f"der({x})" for x in states)])
    names = names[len(parameters) :] + names[: len(parameters)]  # which keep their own names
    variables = SubElement(root, "ModelVariables")
    for k, (label, (outer, inner)) in enumerate(zip(names, kinds, strict=True)):
        variable = SubElement(variables, "ScalarVariable", outer, name=label, valueReference=str(k))
        SubElement(variable, "Real", inner)
    structure, results, rates = (
        SubElement(root, "ModelStructure"),
        range(m, m + p),
        range(m + p + n, m + p + 2 * n),
    )
    for tag, places in (
        ("Outputs", results),
        ("Derivatives", rates),
        ("InitialUnknowns", [*results, *rates]),
    ):
        group = SubElement(structure, tag) if places else structure
        for k in places:
            unknown = SubElement(group, "Unknown", index=str(k + 1))
            is_initial = tag == "InitialUnknowns" and bool(parameters)  # it depends on them too
            if (
                k in results and not is_initial
            ):  # so that a master sees no algebraic loop where D is zero
                direct = np.flatnonzero(model.coefficients[0][k - m]) + 1
                unknown.set(
                    "dependencies", " ".join(map(str, [*direct, *range(m + p + 1, m + p + n + 1)]))
                )
    indent(root)
    return bytes(tostring(root, "UTF-8", xml_declaration=True))


def _distinct(names: list[str]) -> list[str]:
    """The standard allows no control character and no name twice."""
    seen: dict[str, None] = {}
    for given in names:
        name = stem = _UNWRITABLE.sub(" ", given) or "unnamed"
        count = 1
        while name in seen:
            name = f"{stem}_{(count := count + 1)}"
        seen[name] = None
    return list(seen)
