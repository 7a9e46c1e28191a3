"""The word aligner: lexicon, encoder, features, scorer, decoding and saved models."""
