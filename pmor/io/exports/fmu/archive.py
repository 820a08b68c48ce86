"""The .fmu file: a description, the source, and binaries."""

import io
import uuid
import zipfile
from collections.abc import Sequence

from pmor.io.exports.fmu.binaries import PLATFORMS, library_for, native_library, this_platform
from pmor.io.exports.fmu.description import Header, build_description, model_description
from pmor.io.exports.fmu.equations import Equations
from pmor.io.exports.fmu.source import model_source, whole_source
from pmor.model.ports import Ports


def fmu_bytes(
    header: Header, equations: Equations, ports: Ports, platforms: Sequence[str], notices: list[str]
) -> bytes:
    """Without `platforms`, it has a binary for this machine if there is a compiler."""
    model = model_source(equations, len(ports.inputs.names), len(ports.outputs.names))
    token = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, model)}}}"
    source = whole_source(model, header.name, token, header.version).encode()
    members = {"modelDescription.xml": model_description(header, token, equations, ports)}
    members[f"sources/{header.name}.c"] = source
    if header.version == 3:
        members["sources/buildDescription.xml"] = build_description(header)
    for target in dict.fromkeys(PLATFORMS[name] for name in platforms):
        members[target.path(header.name, header.version)] = library_for(target, source)
    if not platforms:
        if isinstance(binary := native_library(source), bytes):
            members[this_platform().path(header.name, header.version)] = binary
        else:
            notices.append(f"the FMU has its source but no binary, since {binary}; the importing tool must compile it")
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()
