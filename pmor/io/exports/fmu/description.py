"""modelDescription.xml for FMI 2.0 and 3.0. A variable's value reference is its place in the C array `values`."""

from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from pmor.io.exports.fmu.equations import Equations
from pmor.model.ports import Ports, unique
from pmor.version import __version__


@dataclass(frozen=True)
class Header:
    name: str
    """An identifier."""
    summary: str
    version: int
    duration: float
    """Of the default experiment."""


def model_description(header: Header, token: str, equations: Equations, ports: Ports) -> bytes:
    is_old = header.version == 2
    root = Element("fmiModelDescription", fmiVersion=f"{header.version}.0", modelName=header.name)
    root.set("guid" if is_old else "instantiationToken", token)
    root.attrib.update(description=header.summary, generationTool=f"pmor {__version__}")
    root.attrib.update({"numberOfEventIndicators": "0"} if is_old else {})
    shared = {"modelIdentifier": header.name, f"canGetAndSetFMU{'state' if is_old else 'State'}": "true"}
    shared |= {"canNotUseMemoryManagementFunctions": "true"} if is_old else {}
    for mode, own in (("ModelExchange", {}), ("CoSimulation", {"canHandleVariableCommunicationStepSize": "true"})):
        element = SubElement(root, mode, shared | own)
        if is_old:
            SubElement(SubElement(element, "SourceFiles"), "File", name=f"{header.name}.c")
    categories = SubElement(root, "LogCategories")
    for status in ("Warning", "Discard", "Error"):
        SubElement(categories, "Category", name=f"logStatus{status}")
    SubElement(root, "DefaultExperiment", startTime="0", stopTime=f"{header.duration:.3g}", tolerance="1e-6")
    _variables(SubElement(root, "ModelVariables"), equations, ports, is_old)
    _structure(SubElement(root, "ModelStructure"), equations, ports, is_old)
    return _text(root)


def build_description(header: Header) -> bytes:
    root = Element("fmiBuildDescription", fmiVersion="3.0")
    sources = SubElement(SubElement(root, "BuildConfiguration", modelIdentifier=header.name), "SourceFileSet")
    sources.set("language", "C99")
    SubElement(sources, "SourceFile", name=f"{header.name}.c")
    return _text(root)


def _text(root: Element) -> bytes:
    indent(root)
    return tostring(root, encoding="UTF-8", xml_declaration=True)


def _variables(parent: Element, equations: Equations, ports: Ports, is_old: bool) -> None:
    inputs, outputs, n = ports.inputs.names, ports.outputs.names, equations.order
    first_state = len(equations.ranges) + len(inputs) + len(outputs)
    rows: list[tuple[str, dict[str, str], dict[str, str]]] = []
    for (name, (low, high)), value in zip(equations.ranges.ends.items(), equations.nominal, strict=True):
        limits = {"start": repr(value), "min": repr(min(low, value)), "max": repr(max(high, value))}
        rows += [(name, {"causality": "parameter", "variability": "fixed"}, limits)]
    rows += [(name + "_in" * (name in outputs), {"causality": "input"}, {"start": "0"}) for name in inputs]
    rows += [(name + "_out" * (name in inputs), {"causality": "output"}, {}) for name in outputs]
    rows += [(f"x{j + 1}", {"initial": "exact"}, {"start": "0"}) for j in range(n)]
    # FMI 2 points to a variable by its position from 1.
    rows += [(f"der(x{j + 1})", {}, {"derivative": str(first_state + j + is_old)}) for j in range(n)]
    names = [*unique((row[0] for row in rows), ["time"]), "time"]
    rows += [("time", {"causality": "independent"}, {})]
    for reference, (name, (_, role, numbers)) in enumerate(zip(names, rows, strict=True)):
        attributes = {"name": name, "valueReference": str(reference), **role}
        if is_old:
            SubElement(SubElement(parent, "ScalarVariable", attributes), "Real", numbers)
        else:
            SubElement(parent, "Float64", attributes | numbers)


def _structure(parent: Element, equations: Equations, ports: Ports, is_old: bool) -> None:
    """An output that names no input as a dependency makes no algebraic loop."""
    first_output = len(equations.ranges) + len(ports.inputs.names)
    outputs = range(first_output, first_output + len(ports.outputs.names))
    states = range(outputs.stop, outputs.stop + equations.order)
    # FMI 2 takes the dependence on parameters for granted.
    parameters = range(0 if is_old else len(equations.ranges))
    derivatives = range(states.stop, states.stop + equations.order)
    for old, new, references in (
        ("Outputs", "Output", outputs),
        ("Derivatives", "ContinuousStateDerivative", derivatives),
        ("InitialUnknowns", "InitialUnknown", [*outputs, *derivatives]),
    ):
        group = SubElement(parent, old) if is_old else parent
        for number, reference in enumerate(references):
            key = {"index": str(reference + 1)} if is_old else {"valueReference": str(reference)}
            element = SubElement(group, "Unknown" if is_old else new, key)
            if new == "Output" and not equations.feeds_through(number):
                element.set("dependencies", " ".join(str(known + is_old) for known in (*parameters, *states)))
