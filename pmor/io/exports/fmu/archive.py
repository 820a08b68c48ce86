"""The .fmu file: a description, the source, and a binary if there is a compiler."""

import io
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from pathlib import Path

from pmor.io.exports.fmu.description import Header, build_description, model_description
from pmor.io.exports.fmu.equations import Equations
from pmor.io.exports.fmu.source import model_source, whole_source
from pmor.model.ports import Ports

_SYSTEMS = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("windows", ".dll")}
_COMPILING_SECONDS = 300


def fmu_bytes(header: Header, equations: Equations, ports: Ports, notices: list[str]) -> bytes:
    model = model_source(equations, len(ports.inputs.names), len(ports.outputs.names))
    token = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, model)}}}"
    source = whole_source(model, token, header.version).encode()
    members = {"modelDescription.xml": model_description(header, token, equations, ports)}
    members[f"sources/{header.name}.c"] = source
    if header.version == 3:
        members["sources/buildDescription.xml"] = build_description(header)
    if isinstance(binary := _compiled(source), bytes):
        members[_binary_path(header)] = binary
    else:
        notices.append(f"the FMU has its source but no binary, since {binary}; the importing tool must compile it")
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def _binary_path(header: Header) -> str:
    system, ending = _SYSTEMS[sys.platform]
    machine = {"amd64": "x86_64", "arm64": "aarch64"}.get(platform.machine().lower(), platform.machine().lower())
    folder = f"{machine}-{system}" if header.version == 3 else f"{system.replace('windows', 'win')}64"
    return f"binaries/{folder}/{header.name}{ending}"


def _compiled(source: bytes) -> bytes | str:
    """Or else why not."""
    commands = [shlex.split(os.environ["CC"])] if os.environ.get("CC", "").strip() else [["cc"], ["gcc"], ["clang"]]
    compiler = next((command for command in commands if shutil.which(command[0])), None)
    if compiler is None or sys.platform not in _SYSTEMS:
        return "no C compiler was found, by CC or as cc, gcc or clang"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.c").write_bytes(source)
        command = [*compiler, "-std=c99", "-O2", "-shared", "-fPIC", "model.c", "-o", "model.so", "-lm"]
        try:
            run = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=_COMPILING_SECONDS)
        except (OSError, subprocess.TimeoutExpired) as error:
            return f"{compiler[0]} did not finish ({type(error).__name__})"
        if run.returncode or not Path(folder, "model.so").is_file():
            return f"{compiler[0]} failed ({run.stderr.strip()[-200:] or 'without a message'})"
        return Path(folder, "model.so").read_bytes()
