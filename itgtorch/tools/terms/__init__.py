"""Terminology: finding a corpus's terms, reading and writing glossaries, and lexical tables for shortlists."""
