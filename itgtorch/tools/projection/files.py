"""Each form of file that `itgtorch project` takes, from its source and its target to the lines of the answer."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any
from unicodedata import normalize

from itgtorch.corpus.readers.columns import Wanted
from itgtorch.corpus.readers.detect import detect_format, open_pairs
from itgtorch.corpus.readers.po import Catalogue
from itgtorch.corpus.readers.tmx import Tmx
from itgtorch.corpus.readers.xliff import Xliff
from itgtorch.corpus.suffixes import named_format
from itgtorch.corpus.text import TextFile, in_step, split_words
from itgtorch.errors import InputError
from itgtorch.tools.projection import annotations, conll, offsets
from itgtorch.tools.projection.annotations import JsonFile, label_key, questions, word_key
from itgtorch.tools.projection.labels import LABEL, BioScheme, NumberedScheme
from itgtorch.tools.projection.localisation import LocalisationFile
from itgtorch.tools.projection.projecting import Projector, Span

# A guess raises F1 only if its chance is over half the F1, and a word's label cannot show that it is doubtful.
BIO_CONFIDENCE = 0.45

log = logging.getLogger("itgtorch")


def form_of(source: TextFile, target: TextFile | None) -> str:
    """ "localisation", "json", "conll" or "tags"."""
    kind = detect_format(source)
    if (kind in ("tmx", "xliff", "po")) == (target is not None):
        advice = (
            "holds its own targets; give it alone"
            if target
            else "is not XLIFF, TMX or PO; give its translation as TARGET"
        )
        raise InputError(f"{source.name} {advice}")
    if target is None:
        return "localisation"
    if annotations.is_json(source):
        return "json"
    if conll.has_labels(source):
        return "conll"
    if conll.has_columns(source):
        raise InputError(f"{source.name} has a word a line, but no column of labels such as O, B-PER and I-PER")
    return "tags"


def formats_of(form: str, source: TextFile, target: TextFile | None) -> list[str]:
    """What the name of the answer may say that it is."""
    if form == "localisation":
        return [str(detect_format(source))]
    if form == "json":
        return ["jsonl" if JsonFile(source).is_lines else "json"]
    as_named = filter(None, (named_format(file.name) for file in (source, target) if file))
    return ["conll", "tsv"] if form == "conll" else ["text", "html", "xml", *as_named]


def _matched(source: str, ours: Iterable[Any], target: str, theirs: Iterable[Any]) -> tuple[list[Any], list[Any]]:
    both = list(in_step((source, ours), (target, theirs)))
    return [each for each, _ in both], [each for _, each in both]


def _prepare(projector: Projector, name: str, unit: str, pairs: Sequence[Any]) -> None:
    projector.name = f"{name}, {unit}"
    if projector.links is not None:
        projector.links = _matched("--links", projector.links, name, pairs)[0]


def project_lines(projector: Projector, source: TextFile, target: TextFile, _: float | None) -> list[str]:
    sources, targets = _matched(source.name, source, target.name, target)
    _prepare(projector, source.name, "line", sources)
    return projector.tags(sources, targets)


def project_localisation(projector: Projector, source: TextFile, languages: Wanted) -> str:
    reader = open_pairs(source, None, languages)
    assert isinstance(reader, Tmx | Xliff | Catalogue)
    file = LocalisationFile(source, reader)
    for note in reader.notes:
        log.info("%s: %s", source.name, note)
    if not file.segments:
        raise InputError(f"{source.name} has no translated segment to put tags into")
    if file.untranslated:
        log.info("%s: %d segments have no translation, and stay as they are", source.name, file.untranslated)
    sources, targets = [each.source for each in file.segments], [each.target for each in file.segments]
    _prepare(projector, source.name, "line", sources)
    projector.numbers = [each.line for each in file.segments]
    return file.with_tags(projector.insertions(sources, targets, False, [each.context for each in file.segments]))


def _labelled(
    projector: Projector, sources: list[Any], targets: list[Any], entities: list[list[Span]], least: float | None
) -> list[list[Span | None]]:
    return projector.spans(
        sources, targets, entities, BIO_CONFIDENCE * (projector.links is None) if least is None else least
    )


def project_conll(projector: Projector, source: TextFile, target: TextFile, least: float | None) -> Iterable[str]:
    table = conll.Conll(source)
    (scheme, entities), count = table.entities(), len(table.words)
    targets, like = conll.read_tokenized(target, count)
    if len(targets) < count or any(targets[count:]):
        raise InputError(f"{source.name} has {count} sentences but {target.name} has {len(targets)}")
    _prepare(projector, source.name, "sentence", table.words)
    found = _labelled(projector, table.words, targets := targets[:count], entities, least)
    return table.lines(
        targets, [scheme.labels(len(words), own) for words, own in zip(targets, found, strict=True)], like
    )


def project_json(projector: Projector, source: TextFile, target: TextFile, least: float | None) -> Iterable[str]:
    ours, theirs = JsonFile(source), JsonFile(target) if annotations.is_json(target) else None
    if theirs and not (ours.is_lines and theirs.is_lines) and len(ours.records) != len(theirs.records):
        raise InputError(f"{ours.name} has {len(ours.records)} texts but {theirs.name} has {len(theirs.records)}")
    if theirs:
        theirs.follow(ours)
    records, texts = _matched(source.name, ours.records, target.name, theirs.texts() if theirs else target)
    del ours.records[len(records) :]
    _prepare(projector, source.name, ours.unit, records)
    if any(map(label_key, records)):
        dropped = _project_labels(projector, ours, texts, least)
    else:
        dropped = _project_spans(projector, ours, texts, _with_questions(ours, theirs), least)
    if dropped:
        keys = sorted(dropped, key=lambda key: (key in annotations.WORD_KEYS, key))
        log.warning("%s: these keys describe the source's words, and are left out: %s", ours.name, ", ".join(keys))
    return ours.lines()


def _project_labels(projector: Projector, file: JsonFile, texts: list[Any], least: float | None) -> set[str]:
    keys = [(word_key(record) or "", label_key(record) or "") for record in file.records]
    sources, labels = (
        [each.get(own[side], []) for each, own in zip(file.records, keys, strict=True)] for side in (0, 1)
    )
    kinds = {type(label) for own in labels for label in own}
    for number, (record, words, own) in enumerate(zip(file.records, sources, labels, strict=True), 1):
        if len(words) != len(own) or (record and not keys[number - 1][1]):
            raise file.fault(number, f"{len(own)} labels for {len(words)} tokens")
        if bad := [label for label in own if kinds != {int} and not LABEL.fullmatch(str(label))]:
            raise file.fault(number, f"{bad[0]!r} is not a label such as O, B-PER or I-PER")
    scheme = NumberedScheme(labels) if kinds == {int} else BioScheme(labels)
    if isinstance(scheme, NumberedScheme) and not scheme.is_bio:
        log.warning("%s: the labels' numbers do not follow BIO, so each run of one number is an entity", file.name)
    targets = [split_words(normalize("NFC", text)) if isinstance(text, str) else text for text in texts]
    found = _labelled(projector, sources, targets, list(map(scheme.entities, labels)), least)
    dropped = _per_word_keys(file.records, sources) - {key for own in keys for key in own}
    for record, (words, tags), target, entities in zip(file.records, keys, targets, found, strict=True):
        for key in dropped & record.keys():
            del record[key]
        holder, key = annotations.text_place(record) or ({}, "")
        if key in ("text", "sentence") or (key and "".join(holder[key].split()) == "".join(record[words])):
            holder[key] = " ".join(target)
        record |= {words: target, tags: scheme.labels(len(target), entities)} if record else {}
    return dropped


def _per_word_keys(records: list[dict[str, Any]], words: list[list[str]]) -> set[str]:
    """A list under an unknown name counts only if it is as long as the words in sentences of several lengths."""
    lengths = defaultdict(set)
    for record, own in zip(records, words, strict=True):
        for key, value in record.items():
            if isinstance(value, list):
                lengths[key].add((len(value), len(own)))
    return {
        key
        for key, seen in lengths.items()
        if all(items == count for items, count in seen) and (len(seen) > 1 or offsets.PER_WORD.fullmatch(key))
    }


def _counterparts(asked: list[dict[str, Any]], translated: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Questions go together by their ids, or by their order if the two lists share no id. {} stands for none."""
    by_id = defaultdict(list)
    for each in translated:
        by_id[str(each.get("id"))].append(each)
    if len(asked) == len(translated) and not any(str(each.get("id")) in by_id for each in asked):
        return translated
    counts = Counter(str(each.get("id")) for each in asked)
    by_id = defaultdict(list, {key: same for key, same in by_id.items() if len(same) == counts[key]})
    return [same.pop(0) if (same := by_id[str(each.get("id"))]) else {} for each in asked]


def _with_questions(ours: JsonFile, theirs: JsonFile | None) -> list[tuple[str, str]]:
    """Give SQuAD's questions their translations, and return the pairs, which the lexicon can learn from."""
    pairs, missing = [], 0
    for record, other in zip(ours.records, theirs.records if theirs else [{}] * len(ours.records), strict=False):
        asked = questions(record)
        for each, match in zip(asked, _counterparts(asked, questions(other)), strict=True):
            if isinstance(each.get("question"), str) and isinstance(match.get("question"), str):
                pairs.append((each["question"], match["question"]))
                each["question"] = match["question"]
            else:
                missing += "question" in each
    if missing:
        log.warning("%s: the target has no translation of %d questions, which stay as they are", ours.name, missing)
    return pairs


def _project_spans(
    projector: Projector, file: JsonFile, texts: list[Any], more: list[tuple[str, str]], least: float | None
) -> set[str]:
    sources, spans = file.texts(), []
    for number, (record, text, target) in enumerate(zip(file.records, sources, texts, strict=True), 1):
        try:
            if not isinstance(text, str) or not isinstance(target, str):
                raise ValueError(
                    f'"tokens" need a list of labels beside them, under one of: {", ".join(annotations.LABEL_KEYS)}'
                )
            spans.append(offsets.spans_in(record))
        except (ValueError, RecursionError) as cause:
            raise file.fault(number, cause) from None
        for start, end, quoted, _ in spans[-1]:
            if isinstance(quoted, str) and quoted.strip() != text[start:end].strip() and end <= len(text):
                log.warning(
                    "%s", file.fault(number, f"the span {quoted!r:.60} has the offsets of {text[start:end]!r:.60}")
                )
    more = more if projector.links is None else []
    has_answers = least is None and any(map(questions, file.records))
    extended = [*sources, *(ours for ours, _ in more)], [*texts, *(theirs for _, theirs in more)]
    found = projector.spans(*extended, spans + [[]] * len(more), least or 0.0, insist=has_answers)
    mover = offsets.Mover()
    for record, text, old, new in zip(file.records, texts, spans, found, strict=False):
        record |= {} if record else {"text": "", "spans": []}
        mover.move(record, text, old, new)
    if mover.unmoved:
        message = "%s: these keys are no known annotations, so their offsets are copied as they are: %s"
        log.warning(message, file.name, ", ".join(sorted(mover.unmoved)))
    return mover.dropped
