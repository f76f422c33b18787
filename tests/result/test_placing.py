import numpy as np

from gmmf.result.placing import PlacingFile


def test_only_the_expected_bytes_wait_to_be_filled_in(tmp_path):
    chunk, path = np.random.default_rng(0).random((5000, 4)), tmp_path / "file"
    path.write_bytes(b"head")
    with PlacingFile(path) as file:
        file.expect([chunk])
        file.seek(4)
        assert file.write(chunk.data.cast("B")) == chunk.nbytes
        file.write(chunk.copy())
        assert path.read_bytes() == b"head" + bytes(chunk.nbytes) + chunk.tobytes()
        file.fill()
    assert path.read_bytes() == b"head" + 2 * chunk.tobytes()
