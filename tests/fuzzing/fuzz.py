"""Runs atheris on one of the targets. `.ci/fuzz` starts it, with the kernels instrumented.

Usage: fuzz.py TARGET DIRECTORY [ARGUMENTS FOR LIBFUZZER]. The directory keeps the corpus, and the
first input that raised each unexpected exception, so that one bug does not hide the next.
"""

import runpy
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["epra.io", "epra.storage", "epra.solver"]):
    import epra
    from epra.io import matrices, source  # noqa: F401

    TARGETS = runpy.run_path(str(Path(__file__).with_name("targets.py")))["TARGETS"]


def main(name, directory, *options):
    target, samples = TARGETS[name]
    (corpus := Path(directory, "corpus")).mkdir(parents=True, exist_ok=True)
    for number, sample in enumerate(samples):
        (corpus / f"sample-{number}").write_bytes(sample)
    source.fits_in_memory = lambda size: size < 16 * source.MIB
    warnings.simplefilter("error", RuntimeWarning)

    def run_input(content):
        path.write_bytes(content)
        try:
            target(path)
        except epra.InputError:
            pass
        except Exception as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            kind = f"{type(error).__name__}-{Path(last.filename).stem}-{last.lineno}"
            if not (artifact := Path(directory, f"found-{kind}")).exists():
                artifact.write_bytes(content)
                traceback.print_exc()

    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "input")
        # NumPy reserves the size in an .npy header, without touching it, before it finds EOF.
        flags = [f"-artifact_prefix={directory}/found-", f"-malloc_limit_mb={1 << 30}"]
        atheris.Setup([name, *flags, str(corpus), *options], run_input)
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
