"""Writes an FMU's `modelDescription.xml`."""

from collections.abc import Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from keras_robust._fits import Labels
from keras_robust.program._direct_paths import direct_paths
from keras_robust.serving._sample import Sample


def _legal(text: str) -> str:
    """Replaces control characters. XML cannot write most, and FMI forbids the rest in a name."""
    return "".join(c if c.isprintable() else " " for c in text).strip()


def _distinct(names: Sequence[str]) -> list[str]:
    """Numbers repeated names. FMI wants unique ones, and tools keep "time" for themselves."""
    wanted, found = [_legal(name) or "unnamed" for name in names], ["time"]
    for name in wanted:
        choice, number = name, 1
        while choice in found or (choice != name and choice in wanted):
            number += 1
            choice = f"{name}_{number}"
        found.append(choice)
    return found[1:]


class Interface(NamedTuple):
    """What an FMU shows of its model."""

    identifier: str
    dt: float
    # These name the inputs, the outputs and the parameter, in the order of their references.
    names: list[str]
    paths: np.ndarray  # Element [i, j] says whether input j moves output i within a sample.
    has_state: bool
    start_at_rest: bool
    known: Labels


def interface_of(sample: Sample, identifier: str, dt: float, start_at_rest: bool) -> Interface:
    names = _distinct([*sample.input_names, *sample.output_names, "start_at_rest"])
    paths, has_state = direct_paths(sample.step), bool(sample.step.state_size)
    return Interface(identifier, dt, names, paths, has_state, start_at_rest, sample.known)


def _add_kinds(root: Element, identifier: str) -> None:
    shared = "canNotUseMemoryManagementFunctions", "canGetAndSetFMUstate", "canSerializeFMUstate"
    for kind, own in (
        ("ModelExchange", "completedIntegratorStepNotNeeded"),
        ("CoSimulation", "canHandleVariableCommunicationStepSize"),
    ):
        abilities = dict.fromkeys((own, *shared), "true")
        element = SubElement(root, kind, abilities, modelIdentifier=identifier)
        SubElement(SubElement(element, "SourceFiles"), "File", name=f"{identifier}.c")


def _add_variables(root: Element, interface: Interface, units: list[str]) -> None:
    variables, known = SubElement(root, "ModelVariables"), interface.known
    *names, parameter = interface.names
    for k, (name, unit) in enumerate(zip(names, units, strict=True)):
        variable = SubElement(variables, "ScalarVariable", name=name, valueReference=str(k))
        real = SubElement(variable, "Real", {"unit": unit} if unit else {})
        if known.nominals is not None:
            real.set("nominal", repr(float(known.nominals[k])))
        if k >= interface.paths.shape[1]:
            variable.attrib |= {"causality": "output", "variability": "discrete"}
            continue
        variable.set("causality", "input")
        real.set("start", "0" if known.input_means is None else repr(float(known.input_means[k])))
        if known.input_range is not None:
            # As `min` and `max`, the range would make some tools clip the input, or stop.
            variable.set(
                "description", "Fitted from {:.6g} to {:.6g}".format(*known.input_range[:, k])
            )
    variable = SubElement(
        variables,
        "ScalarVariable",
        name=parameter,
        valueReference=str(len(names)),
        description="Whether to start at the equilibrium of the first inputs",
        causality="parameter",
        variability="fixed",
    )
    SubElement(variable, "Boolean", start=str(interface.start_at_rest).lower())


def _add_structure(root: Element, interface: Interface) -> None:
    """States which inputs each output depends on. Variables count from 1 here."""
    structure, inputs = SubElement(root, "ModelStructure"), interface.paths.shape[1]
    outputs, initial = SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns")
    for index, row in enumerate(interface.paths, inputs + 1):
        direct = [*np.flatnonzero(row) + 1]
        # At rest, the first state follows from every input.
        at_first = [*range(1, inputs + 1), len(interface.names)] if interface.has_state else direct
        for unknowns, read in ((outputs, direct), (initial, at_first)):
            SubElement(unknowns, "Unknown", index=str(index), dependencies=" ".join(map(str, read)))


def description(interface: Interface, guid: str) -> bytes:
    dt, (outputs, inputs), known = interface.dt, interface.paths.shape, interface.known
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=interface.identifier,
        guid=guid,
        description=f"A model with a sample time of {dt!r}",
        generationTool="keras_robust",
        variableNamingConvention="flat",
        numberOfEventIndicators="0",
    )
    _add_kinds(root, interface.identifier)
    units = [*(known.input_units or [""] * inputs), *(known.output_units or [""] * outputs)]
    if any(units := [*map(_legal, units)]):
        definitions = SubElement(root, "UnitDefinitions")
        for unit in dict.fromkeys(filter(None, units)):
            SubElement(definitions, "Unit", name=unit)
    categories = SubElement(root, "LogCategories")
    for name in ("logStatusError", "logStatusWarning"):
        SubElement(categories, "Category", name=name)
    SubElement(root, "DefaultExperiment", startTime="0", stopTime=repr(100 * dt), stepSize=repr(dt))
    _add_variables(root, interface, units)
    _add_structure(root, interface)
    indent(root)
    return tostring(root, "UTF-8", xml_declaration=True)
