"""Mutated files give a valid matrix or an InputError, and no other exception."""

import io
import os
import random

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import epra
from epra.io import source

TRIALS = int(os.environ.get("EPRA_FUZZ_TRIALS", "150"))
A = np.array([[1.5, 0, -2], [0, 3, 0], [-2, 0, 4e-9]])
INSERTS = [b"\n", b"\r", b" ", b"\t", b",", b";", b'"', b"%", b"-", b"e", b".", b"0", b"\0"]
INSERTS += [b"9" * 25, b"1e999", b"nan", b"\xff\xfe", b"\xc2\xa0", b"\xff\xff\xff\x7f", b"\x0c"]


def serialize(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


STRUCT = {"Problem": {"A": sp.csc_array(A), "name": "n", "notes": np.array(["a", 1], object)}}
SAMPLES = {
    "coordinate": serialize(scipy.io.mmwrite, sp.coo_array(A), symmetry="symmetric"),
    "array": serialize(scipy.io.mmwrite, A, symmetry="general"),
    "boeing": b"t\n3 1 1 1\nrsa 2 2 2 0\n(3I2) (2I1) (1P,2D8.1)\n 1 3 3\n12\n-1.5D+03-2.0-100\n",
    "csv": b'Title\n,a,"b, c"\np,1.5,-2\nq,0,3e1\n',
    "semicolons": b"sep=;\na;b\n1,5;-2\n0;3\n",
    "whitespace": b"# note\n1.5 -2 0\n0 3 1\n",
    "npy": serialize(np.save, A),
    "npz": serialize(sp.save_npz, sp.csr_array(A)),
    "matlab 4": serialize(scipy.io.savemat, {"A": sp.csc_array(A)}, format="4"),
    "matlab 5": serialize(scipy.io.savemat, STRUCT),
    "matlab 7": serialize(scipy.io.savemat, STRUCT, do_compression=True),
}


def mutate_bytes(content, generator):
    content = bytearray(content)
    for _ in range(generator.randint(1, 4)):
        start = generator.randrange(len(content) + 1)
        stop = start + generator.choice([0, 1, 1, 1, 4, 20])
        copied = content[generator.randint(0, start) :][:12]
        noise = generator.randbytes(stop - start)
        content[start:stop] = generator.choice([b"", copied, noise, generator.choice(INSERTS)])
    return content


@pytest.mark.parametrize("name", SAMPLES)
def test_mutated_file_is_read_or_rejected(save_input, monkeypatch, name):
    monkeypatch.setattr(source, "fits_in_memory", lambda size: size < 64 * source.MIB)
    assert epra.read(save_input(SAMPLES[name])).nnz
    generator = random.Random(name)
    for _ in range(TRIALS):
        try:
            matrix = epra.read(save_input(mutate_bytes(SAMPLES[name], generator)))
        except epra.InputError:
            continue
        matrix.check_format(full_check=True)
        assert np.isfinite(matrix.data).all()
