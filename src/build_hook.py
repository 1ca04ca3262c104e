"""Compiles the kernels into the wheel."""

import platform
import runpy
import sys
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_BUILD = runpy.run_path(str(Path(__file__).parent / "epra" / "native" / "build.py"))


class KernelHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        # Zig's wheels bring a C++ compiler to machines that have none.
        return [] if _BUILD["find_system_compiler"]() else ["ziglang>=0.17"]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        library = _BUILD["ensure_library"]()
        if version == "editable":
            return
        for file in filter(Path.exists, (library, _BUILD["get_avx2_path"](library))):
            build_data["force_include"][str(file)] = f"epra/native/{file.name}"
        build_data["pure_python"] = False
        build_data["tag"] = f"py3-none-{_get_platform_tag().replace('-', '_').replace('.', '_')}"


def _get_platform_tag() -> str:
    if sys.platform != "darwin":
        return sysconfig.get_platform()
    # Python's own tag may be universal2, but the library is built for one architecture.
    major, minor, *_ = [*_BUILD["get_macos_target"]().split("."), "0"]
    return f"macosx-{major}.{minor if major == '10' else 0}-{platform.machine()}"
