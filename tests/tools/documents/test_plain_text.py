import random
import textwrap

import pytest

from itgtorch.corpus.text import TextFile
from itgtorch.tools.documents.document import Boundary
from itgtorch.tools.documents.reading import read_document
from itgtorch.tools.documents.splitting import sentence_spans


def read(text, language=None):
    return read_document(TextFile.of_bytes([text.encode()], "text"), True, language)


@pytest.mark.parametrize(
    ("language", "marked"),
    [
        ("en", "Run ./setup now. |Copy ../lib/a.so to it. |See NEWS.Debian or a.org/?q=A. |Done?! |Yes."),
        ("en", "She said: “I left. |It was late.” |He nodded. |“Why?” he asked. |(See below. |It helps.) |Fine."),
        ("en", 'It has a 9" disc. |It is red. |Mine has a 7" one.'),
        ("en", "Dr. Lee met J. R. Moss at No. 5. |No. |So did I. |Well... maybe. |Ask Moss & Co. |They know."),
        ("en", "Tell me. |Anna got it. |I don't. |Go."),
        ("en", "Roe et al. [1999] saw it.[3] |Then it sank."),
        ("en", "4.2. Before you go"),
        ("en", "Table 3.1. List of ports"),
        ("de-AT", "Der 2. Zug fährt am 9. Mai bzw. Juni. |Er kam um 11. |„Gut.“ |Das ist z. B. Wien."),
        ("cs", "Přijel 5. ledna 2001. |Psal o tom Roe a kol. [1999]."),
        ("fr_FR", "Il dit : « Viens. |Vite ! » |Puis M. Roux part. |Quoi ? |Non."),
        ("ja", "NEWS.Debian を読む。|「はい。」と言った。|”/usr” です。"),
        ("zh", "他说：“你好。|我很好！”|Tom走了。"),
        ("el", "Τι κάνεις; |Καλά."),
        ("hi", "यह घर है। |वह बड़ा है।"),
    ],
)
def test_where_sentences_end(language, marked):
    text = marked.replace("|", "")
    assert [text[a:b] for a, b in sentence_spans(text, language)] == [part.strip() for part in marked.split("|")]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Dr. Lee came. He left\r\nat 3.5 km/h.\r\n\r\nA title", "Dr. Lee came.|He left at 3.5 km/h.|A title"),
        ("\ufeff😀 Hut bzw. Mütze. Gut.\nNeu.", "😀 Hut bzw. Mütze.|Gut.|Neu."),
        (
            "Care of the fan\nCare of the lamp\nWarranty and repair",
            "Care of the fan|Care of the lamp|Warranty and repair",
        ),
        ("风扇的保养\n灯具的保养\n保修和维修", "风扇的保养|灯具的保养|保修和维修"),
        (
            "Fans\n====\nTake these:\n- a long cloth\n- a brush\n1. Wipe it\n2. Dry it",
            "Fans|Take these:|a long cloth|a brush|1. Wipe it|2. Dry it",
        ),
        (
            "Fans\nThe fan is cleaned with a dry\ncloth once a week, as\nAnna has shown.",
            "Fans|The fan is cleaned with a dry cloth once a week, as Anna has shown.",
        ),
        (
            "Der Zug nach Wien fährt am\n9. Mai und kommt dann erst\nspät an.",
            "Der Zug nach Wien fährt am 9. Mai und kommt dann erst spät an.",
        ),
        (
            "Der Zug nach Wien und nach Graz kommt\nheute erst spät auf dem\nGleis 4 an.",
            "Der Zug nach Wien und nach Graz kommt heute erst spät auf dem Gleis 4 an.",
        ),
        ("Part\tUse\nFan\tCools it", "Part|Use|Fan|Cools it"),
        (
            "+---+----+\n|Fan|Use |\n|---+----|\n|A  |cool|\n|   |air |\n|---+----|\n|B  |none|\n+---+----+",
            "Fan|Use|A|cool air|B|none",
        ),
    ],
)
def test_units_keep_their_offsets(text, expected):
    found = read(text)
    assert found.sentences == expected.split("|")
    for sentence, (start, end) in zip(found.sentences, found.spans, strict=True):
        assert text.lstrip("\ufeff")[start:end].replace("|", "").split() == sentence.split()


def test_only_headings_and_items_stand_alone():
    found = read("Fans\n\nIt spins. It hums.\n\nIt cools.\n\n* Wipe it. Dry it.\n* Go")
    inside, paragraph, alone = Boundary
    assert found.boundaries == [alone, inside, paragraph, alone, inside, alone, alone]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("They met the com-\nmittee today.", "They met the committee today."),
        ("They met the com\u00ad\nmittee today.", "They met the committee today."),
        ("An e-book is a two-\nway, two-way street.", "An e-book is a two-way, two-way street."),
        ("She is a very well-\nknown author.", "She is a very well-known author."),
        (
            "Wir nehmen das USB-\nkabel und die Ein-\nund Ausgabe der Bahn-\nCard mit.",
            "Wir nehmen das USB-kabel und die Ein- und Ausgabe der Bahn-Card mit.",
        ),
        ("In ASCII or AS-\nCII, with C-\nor Go-like code.", "In ASCII or ASCII, with C- or Go-like code."),
        ("Get fonts-open-\nsans from a.org/-\nfonts.", "Get fonts-open-sans from a.org/fonts."),
        ("A fire or a door, a fire-\ndoor.", "A fire or a door, a fire-door."),
        (
            "Haus und Boot, Hausboot: " + "ein Haus-\nboot und " * 3 + "ein Boot-\nhaus.",
            "Haus und Boot, Hausboot: " + "ein Hausboot und " * 3 + "ein Boothaus.",
        ),
        ("これは新しいコンピュ\nーターです。", "これは新しいコンピューターです。"),
        ("我们在Oslo买了新的\nUSB设备和电\n脑。", "我们在Oslo买了新的USB设备和电脑。"),
        ("우리는 오늘 새로운\n컴퓨터를 샀다.", "우리는 오늘 새로운 컴퓨터를 샀다."),
    ],
)
def test_unwrapped_words_are_whole(text, expected):
    assert read(text).sentences == [expected]


def test_splitting_and_unwrapping_add_and_lose_no_character_of_a_word():
    rng = random.Random(0)
    words = 'the A.b ./run 3.5 e.g. Mr. “Yes.” (so) end. Next Why? "No" x... 12. [4] tree long words, here'.split()
    for _ in range(60):
        text = " ".join(["Start", *rng.choices(words, k=80), "end."])
        assert " ".join(read(textwrap.fill(text, rng.randint(30, 90)), "en").sentences) == text
