"""The description of a model: all that it takes to build one, short of its weights."""

from dataclasses import dataclass

from itgtorch.aligner.users_classes import Entry

DEFAULT_FEATURES = (
    "model1",
    "hmm",
    "dice",
    "stems",
    "distance",
    "spelling",
    "sounds",
    "habits",
    "neighbours",
    "overall",
)


@dataclass(frozen=True)
class Settings:
    """A model's shape. The fields are stored by name in `model.json`, so a new one needs a default."""

    features: tuple[Entry, ...] = DEFAULT_FEATURES  # built-in names, or entries for a Feature
    hidden: int = 0  # width of the scorer's hidden layer; 0 is log-linear
    network: Entry | None = None  # built as Class(features, 1, **init_args); it scores links instead
    blocks: bool = True
    grammar: str | None = "lgfn"  # None scores each link on its own
    beam: float | None = 10.0  # None parses exactly
    refiner: int = 48  # width of the second scorer; 0 for none
    gate: float = -4.5  # a link whose first logit in the refiner is lower is left at that, which saves time
    decode: str = "posterior"
    threshold: float = 0.5
    min_coverage: float = 0.1  # the share of a pair's words with a confident link, over which `--filter` keeps it
    second_pass: int = 0  # a lexicon of at most so many pairs is counted again from the model's own links
    encoder: str | None = None
    encoder_digest: str | None = None  # of the published encoder that the weights were trained with
    layers: tuple[int, ...] = ()  # of the encoder, that features read; chosen by its depth if empty
    adapter: int = 0  # rank of a change to each of the encoder's layers, which is stored with the weights
    int8: bool = False  # whether a frozen encoder runs in 8-bit integers on a CPU, and in half precision on CUDA
    vectors: bool = False  # whether the scorers read the encoder's word vectors, which ties them to that encoder
    words: tuple[str, ...] = ()  # frequent words of either language, which have weights of their own
    tags: tuple[str, ...] = ()
    dictionary: tuple[tuple[str, str], ...] = ()  # pairs of words that are a feature, whose weight is trained
    glossary: tuple[tuple[str, str], ...] = ()  # pairs of terms that are linked wherever both occur
