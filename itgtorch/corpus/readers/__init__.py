"""One reader for each format of sentence pairs. `detect` tells the formats apart by their contents."""
