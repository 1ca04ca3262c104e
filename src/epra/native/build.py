"""Builds the C++ sources into a shared library. Imports only the standard library."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

SOURCE_DIR = Path(__file__).parent
IS_WINDOWS = sys.platform == "win32"
SUFFIX = ".dll" if IS_WINDOWS else ".so"
MIN_GLIBC, MIN_MACOS = "2.28", "11.0"

# Double-double arithmetic needs each operation rounded as it is written.
FLAGS = ["-std=c++17", "-ffp-contract=off", "-fvisibility=hidden"]
PLATFORM_FLAGS = [] if IS_WINDOWS else ["-fPIC", "-pthread"]
SANITIZER_FLAGS = [
    *("-O1", "-g1", "-DSANITIZED", "-D_GLIBCXX_ASSERTIONS"),
    *("-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"),
]
FAULT_INJECTION_FLAGS = ["-Wl,--wrap=_Znwm,--wrap=_Znam"]  # see support/fault_injection.cpp
# The host may have loaded an older libstdc++ than the compiler's, as conda's programs do.
STATIC_LINK_FLAGS = ["-static-libstdc++", "-static-libgcc", "-Wl,--exclude-libs,ALL,--gc-sections"]


def find_system_compiler() -> list[str]:
    if os.environ.get("CXX"):
        return shlex.split(os.environ["CXX"])
    path = None if IS_WINDOWS else shutil.which("c++")
    return [path] if path else []


def ensure_library() -> Path:
    """Return the path of the library for the current sources, building it if it is missing.

    A wheel ships it. EPRA_SANITIZE=1 selects a separate build with the sanitizers.
    """
    if sys.maxsize <= 2**32:
        raise ImportError("epra needs a 64-bit Python, and this one has 32 bits")
    is_sanitized = os.environ.get("EPRA_SANITIZE") == "1"
    digest = hashlib.sha256()
    for source in [SOURCE_DIR / "build.py", *sorted(SOURCE_DIR.glob("*/*.?pp"))]:
        digest.update(source.read_bytes())
    kind = "sanitized" if is_sanitized else "kernels"
    library = SOURCE_DIR / f"{kind}-{digest.hexdigest()[:12]}{SUFFIX}"
    if not library.exists():
        _build_library(library, is_sanitized)
        current = {library, get_avx2_path(library)}
        for outdated in set(SOURCE_DIR.glob(f"{kind}-*{SUFFIX}")) - current:
            outdated.unlink(missing_ok=True)
    return library


def get_avx2_path(library: Path) -> Path:
    """Return the path of the x86-64-v3 build of `library`, for compilers without target_clones."""
    return library.with_stem(f"{library.stem}-avx2")


def get_macos_target() -> str:
    return os.environ.get("MACOSX_DEPLOYMENT_TARGET") or MIN_MACOS


def get_target_flags(is_zig: bool, use_avx2: bool = False) -> list[str]:
    """Return flags for the oldest supported CPU and OS. A compiler may default to the host's."""
    machine = platform.machine().lower()
    if is_zig:
        flags = ["-mcpu=x86_64_v3" if use_avx2 else "-mcpu=baseline", "-g0"]
        if platform.libc_ver()[0] == "glibc" and machine in ("x86_64", "aarch64"):
            flags += ["-target", f"{machine}-linux-gnu.{MIN_GLIBC}"]
    elif machine in ("x86_64", "amd64"):
        flags = ["-march=x86-64", *(["-mavx2", "-mfma", "-mbmi", "-mbmi2"] if use_avx2 else [])]
    else:
        flags = []
    if sys.platform == "darwin":
        flags.append(f"-mmacosx-version-min={get_macos_target()}")
    return flags


def _build_library(library: Path, is_sanitized: bool) -> None:
    compiler = find_system_compiler()
    if not compiler and find_spec("ziglang"):
        compiler = [sys.executable, "-m", "ziglang", "c++"]
    if not compiler:
        raise ImportError("epra's kernels are not built: run pip install . in the clone")
    is_zig = any(Path(word).stem in ("zig", "ziglang", "python-zig") for word in compiler)
    command = [*compiler, *FLAGS, *PLATFORM_FLAGS, f"-I{SOURCE_DIR}"]
    if is_sanitized:
        _compile_and_link([*command, *SANITIZER_FLAGS], FAULT_INJECTION_FLAGS, library)
        return
    command.append("-O3")
    baseline = [*command, *get_target_flags(is_zig)]
    link_flags = []
    if sys.platform == "linux" and not is_zig:  # zig always links its own runtime
        archive = _run_command(*compiler, "-print-file-name=libstdc++.a")
        link_flags = STATIC_LINK_FLAGS if os.path.isabs(archive) else []
    header = str(SOURCE_DIR / "support" / "common.hpp")
    if "NEEDS_AVX2_BUILD" in _run_command(*baseline, "-E", "-dM", "-x", "c++", header):
        avx2_command = [*command, *get_target_flags(is_zig, use_avx2=True)]
        _compile_and_link(avx2_command, link_flags, get_avx2_path(library))
    _compile_and_link(baseline, link_flags, library)


def _compile_and_link(command: list[str], link_flags: list[str], library: Path) -> None:
    with tempfile.TemporaryDirectory(prefix=".build-", dir=SOURCE_DIR) as build_directory:
        objects = {
            str(source): f"{build_directory}/{source.parent.name}-{source.stem}.o"
            for source in SOURCE_DIR.glob("*/*.cpp")
        }
        commands = [[*command, "-c", source, "-o", path] for source, path in objects.items()]
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(lambda arguments: _run_command(*arguments), commands))
        output = f"{build_directory}/{library.name}"
        _run_command(*command, "-shared", *sorted(objects.values()), *link_flags, "-o", output)
        os.replace(output, library)


def _run_command(*command: str) -> str:
    try:
        process = subprocess.run(command, capture_output=True, text=True, check=False)
    except OSError as error:
        raise ImportError(f"epra's kernels did not compile: {error}") from error
    if process.returncode:
        raise ImportError(f"epra's kernels did not compile:\n{process.stderr}")
    return process.stdout
