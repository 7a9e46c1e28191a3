"""SRT and WebVTT: what is said, and when. Sounds and the names of speakers are left out."""

import html
import re
from collections.abc import Iterator
from itertools import accumulate, pairwise

import regex

from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError
from itgtorch.tools.documents.blocks import Block, Line
from itgtorch.tools.documents.readers import limits
from itgtorch.tools.documents.readers.plain import is_heading
from itgtorch.tools.documents.splitting import has_final_mark

PAUSE = 1.5  # seconds, after which a capital letter starts a new sentence even if the last one had no full stop
_TIME = r"(?:\d+:)?\d\d?:\d\d?[,.]\d{1,3}"
TIMING = re.compile(rf"\s*{_TIME}\s*-->\s*{_TIME}")
_TAG = re.compile(r"<rt>[^<]*|</?[A-Za-z][^<>]*>|<[\d:.]+>|\{\\[^{}]*\}|[\u200e\u200f\u202a-\u202e]")
_SOUND = regex.compile(r"(?m)\[[^\[\]]*\]|(?<=^[-–\s]{0,3})(?:[(（][^(（)）]*[)）]|\*[^*]+\*)|\([^()\p{Ll}\d]+\)")
_TURN = regex.compile(r"(?:[-–—‐]+|>>+)(?!\d)\s*")
_SPEAKER = regex.compile(r"\p{Lu}[\p{Lu}\d .'#-]+:(?!\S)\s*|:\s*")
_NOTES = "♪♫♬ "

Cue = tuple[float, float, str]  # from, to, text


def _checked_text(file: TextFile) -> tuple[str, list[int]]:
    """Also the numbers of the lines that give times. The libraries would pass over a cue with a faulty one."""
    text, timings = limits.limited_text(file, limits.SUBTITLES, "subtitles").replace("\ufeff", ""), []
    for number, line in enumerate(text.split("\n"), 1):
        if TIMING.match(line):
            timings.append(number)
        elif re.match(r"\s*-?\d+:\d[\d:,.\s]*-+ ?>", line):
            raise InputError(f"{file.name}, line {number}: expected times such as 00:01:02,500 --> 00:01:04,000")
    return text, timings


def read_srt(file: TextFile) -> Iterator[Block]:
    from pysubs2 import SSAFile

    text, timings = _checked_text(file)
    # The library takes a last line of digits for the number of the next cue, so the last cue is given one.
    events = SSAFile.from_string(text + "\n\n0", format_="srt", keep_html_tags=True)
    if len(events) < len(timings) or (text.strip() and not events):
        raise InputError(f"{file.name}: expected SRT, with times such as 00:01:02,500 --> 00:01:04,000")
    return _blocks(
        [(each.start / 1000, each.end / 1000, each.text.replace(r"\N", "\n").replace(r"\h", " ")) for each in events]
    )


def read_webvtt(file: TextFile) -> Iterator[Block]:
    import webvtt

    def seconds(time: webvtt.models.Timestamp) -> float:
        return time.in_seconds() + time.milliseconds / 1000

    text, timings = _checked_text(file)
    lines = text.split("\n")
    for number in timings:
        if not re.match(r"\s*(?:(?:\d+:)?\d\d:\d\d\.\d{3}(?:\s*-->\s*|\s|$)){2}", lines[number - 1]):
            raise InputError(f"{file.name}, line {number}: expected times such as 00:01:02.500 --> 00:01:04.000")
    try:
        # A line of spaces does not end a cue, though the library thinks so.
        captions = webvtt.from_string(re.sub(r"(-->.*\n)[ \t]+\n", r"\1", text).lstrip()).captions
    except (webvtt.errors.MalformedFileError, webvtt.errors.MalformedCaptionError) as error:
        raise InputError(f"{file.name}: this is not WebVTT ({error})") from None
    return _blocks([(seconds(each.start_time), seconds(each.end_time), each.raw_text) for each in captions])


def _spoken_lines(cues: list[Cue]) -> Iterator[tuple[Line, bool, bool]]:
    """Each with its share of the cue's time, whether it is its cue's first, and whether a new speaker says it."""
    shown, until, was_rolling = list[str](), 0.0, False
    for start, end, text in sorted(cues, key=lambda cue: cue[0]):
        rows = [" ".join(row.split()) for row in _SOUND.sub("", html.unescape(_TAG.sub("", text))).split("\n")]
        rows = list(filter(None, rows))
        # Captions that roll up show the last line of one cue again in the next.
        is_rolling = bool(rows) and rows[:1] == shown[-1:] and start - until < 0.05
        is_rolling = is_rolling and (len(rows) > 1 or was_rolling or end - start < 0.05)
        shown, until, was_rolling = rows, end, is_rolling
        spoken = []
        for row in rows[is_rolling:]:
            turn = _TURN.match(row)
            row = row[turn.end() :] if turn else row
            speaker = _SPEAKER.match(row)
            words = (row[speaker.end() :] if speaker else row).strip(_NOTES)
            if any(map(str.isalnum, words)):
                spoken.append((words, bool(turn or speaker or row[0] in _NOTES)))
        letters = list(accumulate((len(words) for words, _ in spoken), initial=0))
        times = [start + (end - start) * count / max(letters[-1], 1) for count in letters]
        for k, ((words, is_turn), span) in enumerate(zip(spoken, pairwise(times), strict=True)):
            yield Line(words, *span), k == 0, is_turn


def _blocks(cues: list[Cue]) -> Iterator[Block]:
    """A sentence may run over several cues. In subtitles with hardly any full stops, each cue stands for one."""
    spoken, lines = list(_spoken_lines(cues)), list[Line]()
    is_punctuated = 5 * sum(has_final_mark(line.text) for line, _, _ in spoken) >= len(spoken)
    has_small_letters = 2 * sum(line.text.isupper() for line, _, _ in spoken) < len(spoken)

    def block(own: list[Line]) -> Block:
        """Capitals with no final stop give what is written on the screen, which is no part of the speech beside it."""
        return Block(own, has_small_letters and all(line.text.isupper() for line in own) and is_heading(own))

    for line, starts_cue, is_turn in spoken:
        if lines:
            last, is_new = lines[-1], not line.text.lstrip(".…")[:1].islower()
            has_ended = has_final_mark(last.text) and last.text[-1] not in ":："
            is_apart = has_ended or line.start - last.end > PAUSE or last.text.isupper() > line.text.isupper()
            if (is_turn and is_new) or (starts_cue and (not is_punctuated or (is_new and is_apart))):
                yield block(lines)
                lines = []
        lines.append(line)
    if lines:
        yield block(lines)
