"""An FMU's `modelDescription.xml`."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring


def _legal(text: str) -> str:
    """XML has no way to write most control characters, and FMI forbids the rest in a name."""
    return "".join(c if c.isprintable() else " " for c in text).strip()


def _distinct(names: Sequence[str]) -> list[str]:
    """FMI wants unique names, and tools keep "time" for themselves. A repeat gets a number."""
    wanted, found = [_legal(name) or "unnamed" for name in names], ["time"]
    for name in wanted:
        choice, number = name, 1
        while choice in found or (choice != name and choice in wanted):
            number += 1
            choice = f"{name}_{number}"
        found.append(choice)
    return found[1:]


def description(
    identifier: str, guid: str, dt: float, inputs: Sequence[str], outputs: Sequence[str]
) -> bytes:
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=identifier,
        guid=guid,
        description=f"A model with a sample time of {dt!r}",
        generationTool="keras_robust",
        variableNamingConvention="flat",
    )
    abilities = (
        "canHandleVariableCommunicationStepSize",
        "canNotUseMemoryManagementFunctions",
        "canGetAndSetFMUstate",
        "canSerializeFMUstate",
    )
    kind = SubElement(
        root, "CoSimulation", dict.fromkeys(abilities, "true"), modelIdentifier=identifier
    )
    SubElement(SubElement(kind, "SourceFiles"), "File", name=f"{identifier}.c")
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    SubElement(root, "DefaultExperiment", startTime="0", stopTime=repr(100 * dt), stepSize=repr(dt))
    variables, structure = SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure")
    lists = SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns")
    for k, name in enumerate(_distinct([*inputs, *outputs])):
        variable = SubElement(variables, "ScalarVariable", name=name, valueReference=str(k))
        if k < len(inputs):
            variable.set("causality", "input")
            SubElement(variable, "Real", start="0")
        else:
            variable.set("causality", "output")
            SubElement(variable, "Real")
            for unknowns in lists:
                SubElement(unknowns, "Unknown", index=str(k + 1))
    indent(root)
    return tostring(root, "UTF-8", xml_declaration=True)
