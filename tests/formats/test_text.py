import gzip
import re
import unicodedata

import pytest

import jaxmc
from tests.formats.samples import CLEAN, COMMENT_MARKS, meaning, read

KEYWORDS = re.compile(
    r"\b(MARKOV|network|variable|type|discrete|property|probability|table|default|EXIST|log|v)\b"
)
SAVED = {
    **{
        encoding: lambda text, encoding=encoding: text.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "two files with marks, joined": lambda text: "\ufeff" + text.replace("\n", "\n\ufeff", 1),
    "two editors": lambda text: text[:70].encode() + text[70:].encode("cp1252"),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "blank lines": lambda text: "\n" + text.replace("\n", " \n\t\n\n  "),
    "no final newline": str.rstrip,
    "dos end of file": lambda text: text + "\x1a",
    "other letter case": lambda text: KEYWORDS.sub(lambda word: word[0].swapcase(), text),
    "gzip of utf-16": lambda text: gzip.compress(text.replace("\n", "\r\n").encode("utf-16")),
    "gzip in two members": lambda text: b"".join(
        gzip.compress(part.encode()) for part in (text[:5], text[5:])
    ),
}


@pytest.fixture(params=CLEAN)
def kind(request):
    return request.param


@pytest.fixture
def clean(write, kind):
    return meaning(read(write(CLEAN[kind], f"clean.{kind}")))


def test_however_a_file_was_saved_it_means_the_same(write, kind, clean):
    for way, save in SAVED.items():
        assert meaning(read(write(save(CLEAN[kind]), f"SAVED.{kind.upper()}"))) == clean, way


@pytest.mark.parametrize("encoding", ["utf-8", "cp1250", "shift_jis"])
def test_comments_change_nothing_and_draw_no_warning(write, kind, clean, encoding):
    for mark in COMMENT_MARKS[kind]:
        comment = f'{mark} Łódź 天気 "1 (2 /* {{\n'.encode(encoding, "ignore")
        content = comment + CLEAN[kind].encode().replace(b"\n", b"\n  " + comment)
        assert meaning(read(write(content, f"commented.{kind}"))) == clean, mark


def network_of(name):
    return f"variable {name} {{ type discrete [1] {{ a }}; }}\nprobability ({name}) {{ table 1; }}"


@pytest.mark.parametrize(
    ("name", "encoding", "assumed"),
    [
        ("Crème", "cp1252", "Windows-1252 was assumed, which reads 'Crème'.*Windows-1250 'Crčme'"),
        ("Señor", "cp1252", "Windows-1252 was assumed"),
        ("£5", "cp1252", "Windows-1252 was assumed"),
        ("Łódź", "cp1250", "Windows-1250 was assumed"),
        ("Погода", "cp1251", "Windows-1251 was assumed"),
        ("Météo", "mac_roman", "Mac Roman was assumed"),
        ("Müller", "cp850", "DOS 850 was assumed"),
    ],
)
def test_a_code_page_in_doubt_is_named(write, name, encoding, assumed):
    path = write(f"// {name}\n{network_of(name)}".encode(encoding), "old.bif")
    with pytest.warns(jaxmc.JaxmcWarning, match=rf"old\.bif, line 2: .*{assumed}.* as UTF-8"):
        assert jaxmc.load(path).variables == (name,)


def test_a_quoted_constant_is_no_comment_when_the_code_page_is_chosen(write):
    path = write('Fumé("a//Crème")'.encode("cp1252"), "old.db")
    with pytest.warns(jaxmc.JaxmcWarning, match="reads 'Crème'"):
        assert read(path).index('Fumé("a//Crème")') == 3


def test_a_code_page_that_is_not_known_never_passes_in_silence(write):
    with pytest.warns(jaxmc.JaxmcWarning, match="not UTF-8"):
        jaxmc.load(write(network_of("天气").encode("gbk"), "old.bif"))
