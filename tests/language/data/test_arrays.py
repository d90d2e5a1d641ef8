import io
import os
import random
import struct
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from ncmodel import DataError
from ncmodel.language import limits
from ncmodel.language.data import Archive, Table, read_data

DENSE = np.array([[1.5, 0, 3], [0, -4, 0.25]])
SPARSE = sp.coo_array(([1.5, 0.0, -4.0], ([0, 0, 1], [0, 2, 1])), shape=(2, 4))  # with a stored zero
SYMMETRIC = np.array([[1.0, 2, 3], [2, 4, 5], [3, 5, 6]])
SKEW = np.triu(SYMMETRIC, 1) - np.tril(SYMMETRIC, -1)
WRITERS = {
    "c.npy": (np.save, DENSE),
    "fortran.npy": (np.save, np.asfortranarray(DENSE.astype(">f4"))),
    "a.npz": (np.savez, DENSE),
    "packed.npz": (np.savez_compressed, DENSE),
    "coo.npz": (sp.save_npz, SPARSE),
    "csr.npz": (sp.save_npz, SPARSE.tocsr()),
    "csc.npz": (sp.save_npz, SPARSE.tocsc()),
    "a.mat": (lambda path, a: scipy.io.savemat(path, {"A": a}), DENSE),
    "vector.mat": (lambda path, a: scipy.io.savemat(path, {"b": a}), np.arange(3)),
    "packed.mat": (lambda path, a: scipy.io.savemat(path, {"A": a}, do_compression=True), DENSE),
    "sparse.mat": (lambda path, a: scipy.io.savemat(path, {"A": a}), SPARSE),
    "dense.mtx": (scipy.io.mmwrite, DENSE),
    "sparse.mtx": (scipy.io.mmwrite, SPARSE),
    "symmetric.mtx": (scipy.io.mmwrite, SYMMETRIC),
    "skew.mtx": (scipy.io.mmwrite, SKEW),
    "sparse_skew.mtx": (scipy.io.mmwrite, sp.coo_array(SKEW)),
}


def whole(path):
    content = read_data(path)
    return content.whole() if isinstance(content, (Archive, Table)) else content


def written(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def npy_header(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return stream.getvalue()


@pytest.mark.parametrize("name", WRITERS)
def test_what_numpy_and_scipy_write_is_read(tmp_path, name):
    write, array = WRITERS[name]
    write(tmp_path / name, array)
    read = whole(tmp_path / name)
    if sp.issparse(array):
        assert read.nnz == array.nnz
        read, array = read.toarray(), array.toarray()
    assert np.array_equal(read, array)


@pytest.mark.parametrize("name", WRITERS)
def test_damaged_files_meet_only_our_errors(tmp_path, name):
    write, array = WRITERS[name]
    write(tmp_path / name, array)
    content, rng, refused = (tmp_path / name).read_bytes(), random.Random(name), 0
    for _ in range(60):
        damaged = bytearray(content[: rng.choice([len(content)] * 4 + [rng.randrange(1, len(content))])])
        for _ in range(rng.randint(1, 3)):
            damaged[rng.randrange(len(damaged))] = rng.choice([0, 1, 57, 127, 255, rng.randrange(256)])
        try:
            whole(written(tmp_path / name, bytes(damaged)))
        except DataError as error:
            assert name in str(error)
            refused += 1
    assert refused


def test_several_arrays_need_a_key_and_only_that_one_must_be_numbers(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"A": DENSE, "note": "text", "z": 1j})
    np.savez(tmp_path / "a.npz", A=DENSE, note="text", z=1j)
    for archive in map(read_data, tmp_path.iterdir()):
        assert np.array_equal(archive.member("A"), DENSE)
        assert archive.member("z") == 1j
        for key, message in (("note", "holds text"), ("a", "Did you mean 'A'")):
            with pytest.raises(DataError, match=message):
                archive.member(key)
        with pytest.raises(DataError, match="several arrays"):
            archive.whole()


def test_a_logical_sparse_matrix_as_matlab_tags_it(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"mask": sp.csc_array(np.eye(5, dtype=bool))})
    content, as_bytes = (tmp_path / "a.mat").read_bytes(), struct.pack("<II", 2, 5)
    assert content.count(as_bytes) == 1
    written(tmp_path / "a.mat", content.replace(as_bytes, struct.pack("<II", 9, 5)))
    assert np.array_equal(whole(tmp_path / "a.mat").toarray(), np.eye(5))


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "a.npz", np.array([Trap()]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(DataError, match="objects"):
            whole(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_headers_are_not_believed(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("a.npy", npy_header((10**5, 10**5)))
    scipy.io.savemat(tmp_path / "a.mat", {"A": DENSE})
    mat = (tmp_path / "a.mat").read_bytes()
    packed = zlib.compress(struct.pack("<II", 14, 2**31) + mat[136:])
    banner = "%%MatrixMarket matrix coordinate real general\n"
    for name, content, message in (
        ("a.npy", npy_header((10**5, 10**5)), "too small for its stated shape"),
        ("a.npz", (tmp_path / "a.npz").read_bytes(), "too small for its stated shape"),
        ("a.mat", mat.replace(struct.pack("<ii", 2, 3), struct.pack("<ii", 10**5, 10**5)), "stated shape"),
        ("b.mat", mat[:128] + struct.pack("<II", 15, len(packed)) + packed, "unpacks to"),
        ("a.mtx", banner + "2 2 9000000000\n1 1 1\n", "line 2: 9,000,000,000 entries are stated"),
        ("b.mtx", banner + "9000000000 2 1\n1 1 1\n", "limit"),
        ("c.mtx", banner + "2 2 2\n1 1 1\n\n3 1 1\n", "line 5, column 1"),
        ("d.mtx", banner + "% note\n2 2 1\n1 1 1,5\n", "line 4, column 3"),
        ("a.txt", "1 1:1\n1 9000000000:1\n", "line 2: index 9000000000 is past the limit"),
    ):
        with pytest.raises(DataError, match=message):
            whole(written(tmp_path / name, content))


def test_an_array_that_unpacks_too_far_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREELY_UNPACKED_BYTES", 10_000)
    np.savez_compressed(tmp_path / "a.npz", np.zeros(100_000))
    scipy.io.savemat(tmp_path / "a.mat", {"A": np.zeros(100_000)}, do_compression=True)
    for name in ("a.npz", "a.mat"):
        with pytest.raises(DataError, match="unpacks to"):
            whole(tmp_path / name)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_only_regular_files_are_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe.csv")
    for path in (tmp_path / "pipe.csv", tmp_path):
        with pytest.raises(DataError, match="not a regular file"):
            read_data(path)
    with pytest.raises(DataError, match="Did you mean 'pipe.csv'"):
        read_data(tmp_path / "pype.csv")


@pytest.mark.parametrize(
    "text",
    ["+1 1:0.5 3:1\n-1 2:-2e1 \n2\n", "# note\r\n1 qid:4 2:1 0:.5 # x\r\n\r\n−1\t1:-20\r\n2"],
)
def test_libsvm(tmp_path, text):
    features, labels = read_data(written(tmp_path / "a.txt", text))
    assert features.toarray().tolist() == [[0.5, 0, 1], [0, -20, 0], [0, 0, 0]]
    assert labels.tolist() == [1, -1, 2]


@pytest.mark.parametrize(
    ("row", "message"), [("1 1:2 2:", "line 2, column 3"), ("1 1:2 1:3", "line 2: .* twice")]
)
def test_libsvm_errors(tmp_path, row, message):
    with pytest.raises(DataError, match=message):
        read_data(written(tmp_path / "a.txt", f"1 1:1 2:1\n{row}\n"))
