import bz2
import gzip
import lzma
import os
import threading
import tracemalloc

import pytest

import jaxmc
from jaxmc.formats import limits
from jaxmc.formats import text as unpacking
from jaxmc.formats.text import read_text, write_atomically
from tests.formats.samples import CLEAN, meaning

TEXT = CLEAN["uai"].encode()
# Not compressed, so that a cut in the archive is the same cut in the text.
STORED = gzip.compress(TEXT, compresslevel=0, mtime=0)


def test_the_name_decides_on_writing_and_the_content_on_reading(tmp_path):
    packed, again, plain = (tmp_path / name for name in ("a.gz", "b.GZ", "c.txt"))
    write_atomically({path: ["é\n", "2\n"] for path in (packed, again, plain)})
    assert gzip.decompress(packed.read_bytes()) == plain.read_bytes() == "é\n2\n".encode()
    assert packed.read_bytes() == again.read_bytes()
    assert read_text(plain.rename(tmp_path / "c.gz")) == read_text(packed.rename(plain)) == "é\n2\n"


@pytest.mark.parametrize("kind", ["uai", "bif", "mln"])
def test_a_model_goes_through_gzip(write, tmp_path, kind):
    model, path = jaxmc.load(write(CLEAN[kind], f"plain.{kind}")), tmp_path / f"packed.{kind}.gz"
    jaxmc.save(model, path)
    unpacked = jaxmc.load(write(gzip.decompress(path.read_bytes()), f"unpacked.{kind}"))
    assert meaning(jaxmc.load(path)) == meaning(unpacked)
    assert jaxmc.exact.eliminate(unpacked).log_z == pytest.approx(
        jaxmc.exact.eliminate(model).log_z
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (STORED[:1], "line 1: .* damaged"),
        (STORED[:2], "line 1: .* cut short"),
        (STORED[: STORED.index(b"1.5")], "line 9: .* cut short"),
        (STORED.replace(b"1.5", b"2.5"), r"line 15: .* damaged \(CRC check failed"),
        (STORED[:10] + b"\xff" + STORED[11:], "line 1: .* damaged"),
        (STORED + b"more", "line 15: .* damaged"),
        (gzip.compress(STORED), "line 1: .* a second layer of gzip"),
        (bz2.compress(TEXT), "line 1: .* bzip2"),
        (lzma.compress(TEXT, preset=0), "line 1: .* xz"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_archive_is_located(write, content, message):
    with pytest.raises(jaxmc.FormatError, match=rf"model\.uai, {message}"):
        jaxmc.load(write(content))


def test_too_much_text_is_refused_without_being_clamped(write):
    packed = write(gzip.compress(b" " * 2**20) * (limits.MOST_BYTES // 2**20 + 1))
    sparse = write("", "sparse.uai")
    os.truncate(sparse, limits.MOST_BYTES + 1)
    tracemalloc.start()
    try:
        for path in (packed, sparse):
            with pytest.raises(jaxmc.FormatError, match="at most 536,870,912 bytes once unpacked"):
                jaxmc.load(path)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_clamped_to_the_limit_too(tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "MOST_BYTES", len(TEXT) - 1)
    os.mkfifo(pipe := tmp_path / "pipe.uai")
    threading.Thread(target=pipe.write_bytes, args=[TEXT], daemon=True).start()
    with pytest.raises(jaxmc.FormatError, match="once unpacked"):
        jaxmc.load(pipe)
